#pragma once

#include <spdlog/fwd.h>

#include <memory>

#include "config/appliance.h"

namespace spdlog::details {
class thread_pool;
}

namespace aceline::control {

class descriptor_sink;

// Passes on a burst of messages, then ten a second, and says how many it held back.
std::shared_ptr<spdlog::sinks::sink> rate_limited(std::shared_ptr<spdlog::sinks::sink> sink);

// While it lives, the default logger is rate-limited, and never makes its caller wait for the output. Its
// destructor gives up on a standard error that takes nothing.
class background_log {
public:
    explicit background_log(config::log_level level);
    background_log(const background_log&) = delete;
    ~background_log();

    static void set_level(config::log_level level);

private:
    std::shared_ptr<spdlog::logger> before_;
    std::shared_ptr<descriptor_sink> sink_;   // null on a terminal
    std::shared_ptr<spdlog::logger> logger_;  // outlives the thread that uses it
    std::shared_ptr<spdlog::details::thread_pool> writer_;
};

}  // namespace aceline::control
