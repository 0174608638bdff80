// Answers one request on each connection. Requests are read without blocking, and each is answered on a
// thread of its own, so a slow client holds up nobody.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <future>
#include <list>
#include <thread>

#include "control/socket.h"

namespace aceline::control {

// Thrown at a handler whose client no longer listens.
struct client_gone : std::exception {};

class client_connection {
public:
    // Throws client_gone.
    void send(std::string_view bytes) const;
    // Waits, and returns early with true if the client has closed its side or the server is closing.
    bool ends_within(std::chrono::milliseconds wait) const;
    // For an answer that takes long, such as a capture: the client is not disconnected to make room for
    // others. Throws runtime_error if too many are kept already.
    void keep() const;
    int socket_number() const { return socket_.get(); }

    client_connection(descriptor socket, std::stop_token closing, std::atomic<size_t>& kept_count);
    ~client_connection();

private:
    friend class server;
    using clock = std::chrono::steady_clock;

    descriptor socket_;
    std::stop_token closing_;
    std::atomic<size_t>& kept_count_;
    clock::time_point accepted_ = clock::now();
    std::string request_;
    bool evicted_ = false;
    mutable std::atomic<bool> kept_ = false;
    mutable std::atomic<clock::time_point> sending_since_ = clock::time_point::max();
    std::future<void> answered_;
};

class server {
public:
    struct protocol {
        bool (*is_complete)(std::string_view request);
        std::function<void(std::string_view request, const client_connection& client)> answer;
        std::string busy_reply;  // for a client that finds too many others waiting
        // Whether the answer is short and waits for nothing. It is then given at once, ahead of all that
        // wait.
        bool (*is_immediate)(std::string_view request) = nullptr;
        int send_timeout_seconds = 0;  // 0 is none
    };

    server(descriptor listener, protocol handlers);
    // Leaves further clients waiting in the listener, whose descriptor it returns. It gives those that it has
    // accepted a second to finish, unless they are kept.
    int hand_over();

private:
    using client_list = std::list<client_connection>;

    void run(const std::stop_token& closing);
    void serve_once(const std::stop_token& closing);
    void accept_clients(const std::stop_token& closing);
    // Returns whether there is no more to wait for.
    bool receive(client_connection& from) const;
    void admit(client_list::iterator client);
    void start_answers();
    void evict_stalled();
    void answer(const client_connection& client) const;

    descriptor listener_;
    protocol protocol_;
    std::atomic<size_t> kept_count_ = 0;
    std::atomic<bool> accepting_ = true;
    std::atomic<bool> handed_over_ = false;
    client_list reading_;
    client_list waiting_;
    client_list answering_;
    std::jthread thread_;
};

}  // namespace aceline::control
