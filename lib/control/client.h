// The commands' side of the control socket.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "control/socket.h"

namespace aceline::control {

class call {
public:
    using arguments = std::map<std::string, std::vector<std::string>>;

    // Arguments that are empty are left out. Throws if the appliance cannot be reached.
    call(const std::string& socket, const std::string& command, const arguments& given = {});

    // For a reply that comes when something has happened, not at once.
    void wait_without_limit() const { set_timeouts(socket_, 0); }
    // Asks for the end of a capture. A signal handler may call it.
    void end() const;

    // Passes on each flow, or each piece of a capture, and returns the result as JSON. Throws the
    // appliance's error, as input_error if that is what it was.
    std::string result(const std::function<void(std::string_view)>& on_part = {});

private:
    std::string_view next_line();
    std::string_view next_bytes(size_t count);
    void receive_more();

    descriptor socket_;
    std::string received_;
    size_t consumed_ = 0;
};

}  // namespace aceline::control
