#include "control/logging.h"

#include <spdlog/async.h>
#include <spdlog/sinks/dist_sink.h>
#include <spdlog/spdlog.h>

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

std::shared_ptr<spdlog::sinks::sink> rate_limited(std::shared_ptr<spdlog::sinks::sink> sink) {
    return std::make_shared<limited_sink>(std::vector{std::move(sink)});
}

background_log::background_log(config::log_level level)
    : before_(spdlog::default_logger()), writer_(std::make_shared<spdlog::details::thread_pool>(1024, 1)) {
    logger_ = std::make_shared<spdlog::async_logger>(before_->name(), rate_limited(before_->sinks().front()),
                                                     writer_, spdlog::async_overflow_policy::overrun_oldest);
    spdlog::set_default_logger(logger_);
    set_level(level);
}

background_log::~background_log() {
    spdlog::default_logger()->flush();
    spdlog::set_default_logger(before_);
}

void background_log::set_level(config::log_level level) {
    constexpr std::array levels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                spdlog::level::err};
    spdlog::default_logger()->set_level(levels.at(static_cast<size_t>(level)));
}

}  // namespace aceline::control
