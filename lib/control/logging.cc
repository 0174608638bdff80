#include "control/logging.h"

#include <poll.h>
#include <spdlog/async.h>
#include <spdlog/sinks/dist_sink.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <climits>

namespace aceline::control {
namespace {

class limited_sink final : public spdlog::sinks::dist_sink_mt {
public:
    using dist_sink::dist_sink;

private:
    static constexpr auto cost = 100ms;
    static constexpr auto burst = 200 * cost;

    void sink_it_(const spdlog::details::log_msg& message) override {
        // A token bucket, kept as the time at which it is full again. The second test detects a clock that
        // was set back.
        if (full_at_ < message.time || full_at_ > message.time + 2 * burst) {
            full_at_ = message.time;
        }
        if (full_at_ >= message.time + burst) {
            ++suppressed_;
            return;
        }
        full_at_ += cost;
        report_suppressed(message.logger_name);
        dist_sink::sink_it_(message);
    }

    void flush_() override {
        report_suppressed("aceline");
        dist_sink::flush_();
    }

    void report_suppressed(spdlog::string_view_t logger) {
        if (suppressed_ != 0) {
            const std::string text = fmt::format("{} messages were held back", std::exchange(suppressed_, 0));
            dist_sink::sink_it_({logger, spdlog::level::warn, text});
        }
    }

    spdlog::log_clock::time_point full_at_;
    uint64_t suppressed_ = 0;
};

}  // namespace

// Writes to standard error only what is sure not to block, so that it can be told to give up. O_NONBLOCK
// would not do, since other processes share the flag.
class descriptor_sink final : public spdlog::sinks::base_sink<spdlog::details::null_mutex> {
public:
    void give_up_after(std::chrono::milliseconds time) { deadline_ = clock::now() + time; }

private:
    using clock = std::chrono::steady_clock;

    void sink_it_(const spdlog::details::log_msg& message) override {
        spdlog::memory_buf_t line;
        formatter_->format(message, line);
        pollfd room{.fd = STDERR_FILENO, .events = POLLOUT};
        for (std::string_view rest(line.data(), line.size()); !rest.empty();) {
            const bool late = clock::now() >= deadline_.load();
            if (poll(&room, 1, late ? 0 : 50) > 0) {
                const ssize_t written =
                    write(STDERR_FILENO, rest.data(), std::min<size_t>(rest.size(), PIPE_BUF));
                if (written <= 0 && (late || (errno != EAGAIN && errno != EINTR))) {
                    return;
                }
                rest.remove_prefix(std::max<ssize_t>(written, 0));
            } else if (late) {
                return;
            }
        }
    }
    void flush_() override {}

    std::atomic<clock::time_point> deadline_ = clock::time_point::max();
};

std::shared_ptr<spdlog::sinks::sink> rate_limited(std::shared_ptr<spdlog::sinks::sink> sink) {
    return std::make_shared<limited_sink>(std::vector{std::move(sink)});
}

background_log::background_log(config::log_level level)
    : before_(spdlog::default_logger()), writer_(std::make_shared<spdlog::details::thread_pool>(1024, 1)) {
    // A terminal keeps its colours.
    sink_ = isatty(STDERR_FILENO) != 0 ? nullptr : std::make_shared<descriptor_sink>();
    logger_ = std::make_shared<spdlog::async_logger>(before_->name(),
                                                     rate_limited(sink_ ? sink_ : before_->sinks().front()),
                                                     writer_, spdlog::async_overflow_policy::overrun_oldest);
    spdlog::set_default_logger(logger_);
    set_level(level);
}

background_log::~background_log() {
    if (sink_) {
        sink_->give_up_after(500ms);
    }
    spdlog::default_logger()->flush();
    spdlog::set_default_logger(before_);
}

void background_log::set_level(config::log_level level) {
    constexpr std::array levels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                spdlog::level::err};
    spdlog::default_logger()->set_level(levels.at(static_cast<size_t>(level)));
}

}  // namespace aceline::control
