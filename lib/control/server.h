// Answers one request on each connection. Requests are gathered without blocking and each is answered on a
// thread of its own, so a slow client holds up nobody.
#pragma once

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
    client_connection(const descriptor& socket, std::stop_token closing)
        : socket_(socket), closing_(std::move(closing)) {}

    // Throws client_gone.
    void send(std::string_view bytes) const;
    // Waits, and returns early with true if the client has closed its side or the server is closing.
    bool ends_within(std::chrono::milliseconds wait) const;

private:
    const descriptor& socket_;
    std::stop_token closing_;
};

class server {
public:
    struct protocol {
        bool (*is_complete)(std::string_view request);
        std::function<void(std::string_view request, const client_connection& client)> answer;
        int send_timeout_seconds = 0;  // 0 is none
    };

    server(descriptor listener, protocol handlers);

private:
    struct client {
        descriptor socket;
        std::chrono::steady_clock::time_point deadline;
        std::string request;
        std::future<void> answered;
    };

    void run(const std::stop_token& closing);
    void accept_client();
    // Returns whether there is no more to wait for.
    bool receive(client& from) const;
    void start_answer(std::list<client>::iterator asker, const std::stop_token& closing);

    descriptor listener_;
    protocol protocol_;
    std::list<client> reading_;
    std::list<client> answering_;
    std::jthread thread_;
};

}  // namespace aceline::control
