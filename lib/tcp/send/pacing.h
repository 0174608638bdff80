// The earliest time at which one sender's next burst may leave.
#pragma once

#include <algorithm>

#include "base/time.h"

namespace aceline::tcp {

class pacing {
public:
    instant next_send_at() const { return next_send_at_; }
    void hold_until(instant when) { next_send_at_ = when; }
    void release() { next_send_at_ = {}; }
    // Whether it is this time, and not a window or the port, that the sender last stopped for.
    void set_waiting(bool waiting) { waiting_ = waiting; }

    void on_sent(uint32_t bytes, double rate, instant now) {
        const duration credit = waiting_ ? late_poll_credit : jitter_credit;
        next_send_at_ = std::max(next_send_at_, now - credit) + from_seconds(bytes / rate);
    }

private:
    static constexpr duration jitter_credit = 50us;
    // A sender whose poll came late may make up this much time. Without it, polls would cap the rate.
    static constexpr duration late_poll_credit = 2ms;

    instant next_send_at_{};
    bool waiting_ = false;
};

}  // namespace aceline::tcp
