// What a receiver keeps only while a stream of data is arriving, or is waiting on the other leg.
#pragma once

#include <optional>

#include "tcp/receive/window_tuner.h"

namespace aceline::tcp {

// Times one byte after another, from its arrival until the other leg first sends it.
class wait_timer {
public:
    struct sample {
        duration wait;
        uint32_t bytes;  // that it stands for: all since the byte timed before
    };

    explicit wait_timer(seq32 start) : timed_(start) {}

    void on_arrival(seq32 end, instant now) {
        if (bytes_ == 0 && now - arrived_ >= 1ms) {
            bytes_ = end.since(std::exchange(timed_, end));
            arrived_ = now;
        }
    }
    std::optional<sample> on_passed(seq32 passed_on, instant now) {
        if (bytes_ == 0 || passed_on.before(timed_)) {
            return std::nullopt;
        }
        return sample{now - arrived_, std::exchange(bytes_, 0)};
    }

private:
    instant arrived_;
    seq32 timed_;
    uint32_t bytes_ = 0;  // 0 while no byte is being timed
};

struct inflow {
    inflow(seq32 passed_on, instant now, duration rtt)
        : tuner(passed_on, now, rtt), waits(passed_on), last_arrival(now) {}

    window_tuner tuner;
    wait_timer waits;
    instant last_arrival;
    uint32_t promised = 0;  // as the worker's budget last heard
};

}  // namespace aceline::tcp
