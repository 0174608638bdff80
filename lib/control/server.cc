#include "control/server.h"

#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/socket.h>

#include <array>
#include <vector>

namespace aceline::control {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;

constexpr size_t max_request_bytes = 8192;
// At either limit the oldest client is disconnected.
constexpr size_t max_reading = 128;
constexpr size_t max_answering = 64;
constexpr auto request_timeout = 10s;
constexpr auto shutdown_timeout = 1s;
constexpr int poll_milliseconds = 100;

}  // namespace

void client_connection::send(std::string_view bytes) const {
    if (!send_all(socket_, bytes)) {
        throw client_gone();
    }
}

bool client_connection::ends_within(std::chrono::milliseconds wait) const {
    pollfd watched{.fd = socket_.get(), .events = POLLRDHUP};
    return closing_.stop_requested() || poll(&watched, 1, static_cast<int>(wait.count())) > 0;
}

server::server(descriptor listener, protocol handlers)
    : listener_(std::move(listener)),
      protocol_(std::move(handlers)),
      thread_([this](const std::stop_token& closing) { run(closing); }) {}

void server::run(const std::stop_token& closing) {
    const std::stop_callback wake(closing, [this] { shutdown(listener_.get(), SHUT_RDWR); });
    while (!closing.stop_requested()) {
        std::vector<pollfd> watched{{.fd = listener_.get(), .events = POLLIN}};
        for (const client& waiting : reading_) {
            watched.push_back({.fd = waiting.socket.get(), .events = POLLIN});
        }
        poll(watched.data(), watched.size(), poll_milliseconds);
        answering_.remove_if(
            [](const client& one) { return one.answered.wait_for(0s) == std::future_status::ready; });
        auto next = reading_.begin();
        for (size_t i = 1; i < watched.size(); ++i) {
            if (const auto asker = next++; watched[i].revents != 0 && receive(*asker)) {
                start_answer(asker, closing);
            }
        }
        reading_.remove_if([now = steady_clock::now()](const client& one) { return one.deadline < now; });
        if (watched.front().revents != 0 && !closing.stop_requested()) {
            accept_client();
        }
    }
    const auto deadline = steady_clock::now() + shutdown_timeout;
    for (const client& one : answering_) {
        one.answered.wait_until(deadline);
        shutdown(one.socket.get(), SHUT_RDWR);
    }
    answering_.clear();
}

void server::accept_client() {
    descriptor accepted(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!accepted) {
        std::this_thread::sleep_for(10ms);  // with no free descriptor, poll() would return at once
        return;
    }
    if (reading_.size() == max_reading) {
        reading_.pop_front();
    }
    set_timeouts(accepted, protocol_.send_timeout_seconds);
    reading_.push_back({.socket = std::move(accepted), .deadline = steady_clock::now() + request_timeout});
}

bool server::receive(client& from) const {
    std::array<char, 2048> bytes{};
    const ssize_t count = recv(from.socket.get(), bytes.data(), bytes.size(), MSG_DONTWAIT);
    if (count <= 0) {
        return count == 0 || errno != EAGAIN;
    }
    from.request.append(bytes.data(), count);
    return from.request.size() > max_request_bytes || protocol_.is_complete(from.request);
}

void server::start_answer(std::list<client>::iterator asker, const std::stop_token& closing) {
    if (answering_.size() >= max_answering) {
        shutdown(answering_.front().socket.get(), SHUT_RDWR);
    }
    const auto answer = [this, &one = *asker, closing] {
        try {
            protocol_.answer(one.request, client_connection(one.socket, closing));
        } catch (const client_gone&) {
            spdlog::debug("a client left before its answer");
        } catch (const std::exception& error) {
            spdlog::warn("cannot answer a client: {}", error.what());
        }
        shutdown(one.socket.get(), SHUT_WR);
    };
    try {
        if (!asker->request.empty() && answering_.size() < 2 * max_answering) {
            asker->answered = std::async(std::launch::async, answer);
            answering_.splice(answering_.end(), reading_, asker);
            return;
        }
    } catch (const std::system_error& error) {
        spdlog::warn("cannot start a thread for a client: {}", error.what());
    }
    reading_.erase(asker);
}

}  // namespace aceline::control
