#include "control/server.h"

#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <vector>

namespace aceline::control {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;

constexpr size_t max_request_bytes = 8192;
constexpr size_t max_reading = 1024;  // beyond it the oldest is disconnected
constexpr size_t max_waiting = 1024;  // beyond it the newest is told that we are busy
constexpr size_t max_answering = 64;  // not counting those that are kept
constexpr size_t max_kept = 64;
// A client that has read nothing for this long gives way if another is waiting.
constexpr auto stalled_after = 250ms;
constexpr auto request_timeout = 10s;
constexpr auto shutdown_timeout = 1s;

}  // namespace

client_connection::client_connection(descriptor socket, std::stop_token closing,
                                     std::atomic<size_t>& kept_count)
    : socket_(std::move(socket)), closing_(std::move(closing)), kept_count_(kept_count) {}

client_connection::~client_connection() {
    if (answered_.valid()) {
        answered_.wait();
    }
    kept_count_ -= kept_ ? 1 : 0;
}

void client_connection::send(std::string_view bytes) const {
    // In pieces, so that a client that reads a long answer steadily does not look stalled.
    constexpr size_t piece = 65536;
    for (size_t sent = 0; sent < bytes.size(); sent += piece) {
        sending_since_ = clock::now();
        if (!send_all(socket_, bytes.substr(sent, piece))) {
            throw client_gone();
        }
    }
    sending_since_ = clock::time_point::max();
}

bool client_connection::ends_within(std::chrono::milliseconds wait) const {
    pollfd watched{.fd = socket_.get(), .events = POLLRDHUP};
    return closing_.stop_requested() || poll(&watched, 1, static_cast<int>(wait.count())) > 0;
}

void client_connection::keep() const {
    if (++kept_count_ > max_kept) {
        --kept_count_;
        throw std::runtime_error("too many clients are waiting for a long command already");
    }
    kept_ = true;
}

server::server(descriptor listener, protocol handlers)
    : listener_(std::move(listener)),
      protocol_(std::move(handlers)),
      thread_([this](const std::stop_token& closing) { run(closing); }) {}

int server::hand_over() {
    accepting_ = false;
    for (const auto deadline = steady_clock::now() + shutdown_timeout;
         !handed_over_ && steady_clock::now() < deadline;) {
        std::this_thread::sleep_for(1ms);
    }
    return listener_.get();
}

void server::run(const std::stop_token& closing) {
    const std::stop_callback wake(closing, [this] { shutdown(listener_.get(), SHUT_RDWR); });
    while (!closing.stop_requested()) {
        try {
            serve_once(closing);
        } catch (const std::bad_alloc&) {
            reading_.clear();
            std::this_thread::sleep_for(10ms);
        }
    }
    const auto deadline = steady_clock::now() + shutdown_timeout;
    for (const client_connection& client : answering_) {
        client.answered_.wait_until(deadline);
        shutdown(client.socket_.get(), SHUT_RDWR);
    }
    answering_.clear();
}

void server::serve_once(const std::stop_token& closing) {
    const bool accepting = accepting_;
    std::vector<pollfd> watched{{.fd = accepting ? listener_.get() : -1, .events = POLLIN}};
    for (const client_connection& client : reading_) {
        watched.push_back({.fd = client.socket_.get(), .events = POLLIN});
    }
    // The end of an answer does not wake us, so we look more often while clients wait for one to end.
    poll(watched.data(), watched.size(), waiting_.empty() && accepting ? 100 : 5);
    auto next = reading_.begin();
    for (size_t i = 1; i < watched.size(); ++i) {
        if (const auto client = next++; watched[i].revents != 0 && receive(*client)) {
            admit(client);
        }
    }
    reading_.remove_if([oldest = steady_clock::now() - request_timeout](const client_connection& client) {
        return client.accepted_ < oldest;
    });
    start_answers();
    handed_over_ = !accepting && reading_.empty() && waiting_.empty() && answering_.size() <= kept_count_;
    if (watched.front().revents != 0 && !closing.stop_requested()) {
        accept_clients(closing);
    }
}

void server::accept_clients(const std::stop_token& closing) {
    constexpr int most_at_once = 32;
    for (int count = 0; count < most_at_once; ++count) {
        descriptor accepted(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
        if (!accepted) {
            // With no free descriptor the listener stays readable, so poll() would return at once.
            if (errno != EAGAIN && count == 0) {
                std::this_thread::sleep_for(1ms);
                reading_.erase(reading_.begin(), std::next(reading_.begin(), reading_.empty() ? 0 : 1));
            }
            return;
        }
        if (reading_.size() == max_reading) {
            reading_.pop_front();
        }
        set_timeouts(accepted, protocol_.send_timeout_seconds);
        reading_.emplace_back(std::move(accepted), closing, kept_count_);
    }
}

bool server::receive(client_connection& from) const {
    std::array<char, 2048> bytes{};
    const ssize_t count = recv(from.socket_.get(), bytes.data(), bytes.size(), MSG_DONTWAIT);
    if (count <= 0) {
        return count == 0 || errno != EAGAIN;
    }
    from.request_.append(bytes.data(), count);
    return from.request_.size() > max_request_bytes || protocol_.is_complete(from.request_);
}

// A short reply fits the socket's empty buffer, so sending it does not block this thread.
void server::admit(client_list::iterator client) {
    if (client->request_.empty()) {
        reading_.erase(client);
    } else if (protocol_.is_immediate != nullptr && protocol_.is_immediate(client->request_)) {
        answer(*client);
        reading_.erase(client);
    } else if (waiting_.size() == max_waiting) {
        send_all(client->socket_, protocol_.busy_reply);
        reading_.erase(client);
    } else {
        waiting_.splice(waiting_.end(), reading_, client);
    }
}

void server::start_answers() {
    answering_.remove_if([](const client_connection& client) {
        return client.answered_.wait_for(0s) == std::future_status::ready;
    });
    while (!waiting_.empty() && answering_.size() < max_answering + kept_count_) {
        client_connection& client = waiting_.front();
        try {
            client.answered_ = std::async(std::launch::async, [this, &client] { answer(client); });
            answering_.splice(answering_.end(), waiting_, waiting_.begin());
        } catch (const std::system_error& error) {
            spdlog::warn("cannot start a thread for a client: {}", error.what());
            send_all(client.socket_, protocol_.busy_reply);
            waiting_.pop_front();
        }
    }
    evict_stalled();
}

// At most one for each client that waits, the oldest first.
void server::evict_stalled() {
    auto evicted = static_cast<size_t>(std::ranges::count(answering_, true, &client_connection::evicted_));
    const auto stalled = steady_clock::now() - stalled_after;
    for (client_connection& client : answering_) {
        if (evicted < waiting_.size() && !client.evicted_ && !client.kept_ &&
            client.sending_since_.load() < stalled) {
            shutdown(client.socket_.get(), SHUT_RDWR);
            client.evicted_ = true;
            ++evicted;
        }
    }
}

void server::answer(const client_connection& client) const {
    try {
        protocol_.answer(client.request_, client);
    } catch (const client_gone&) {
        spdlog::debug("a client left before its answer");
    } catch (const std::exception& error) {
        spdlog::warn("cannot answer a client: {}", error.what());
    }
    shutdown(client.socket_.get(), SHUT_WR);
}

}  // namespace aceline::control
