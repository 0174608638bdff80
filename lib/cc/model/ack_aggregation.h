// How far ACKs run ahead of the estimated rate when links or hosts send them in bunches: BBR.extra_acked
// (draft-ietf-ccwg-bbr section 5.5.9). The window needs this much more, to keep sending between bunches.
#pragma once

#include <algorithm>
#include <utility>

#include "cc/event.h"

namespace aceline::cc {

class ack_aggregation {
public:
    double extra_acked() const { return std::max(this_half_, last_half_); }

    void on_ack(const ack_event& ack, double rate, double cwnd) {
        double expected = rate * to_seconds(ack.now - interval_start_);
        if (delivered_ <= expected) {
            restart(ack.now);
            expected = 0;
        }
        delivered_ += ack.delivered_bytes;
        this_half_ = std::max(this_half_, static_cast<float>(std::min(delivered_ - expected, cwnd)));
    }
    // The maximum is over ten rounds, kept as two halves. In start-up it is over one.
    void on_round(bool starting) {
        if (starting || ++rounds_ == 5) {
            last_half_ = starting ? 0 : this_half_;
            this_half_ = 0;
            rounds_ = 0;
        }
    }
    void restart(instant now) {
        interval_start_ = now;
        delivered_ = 0;
    }

private:
    instant interval_start_{};
    double delivered_ = 0;
    float this_half_ = 0;
    float last_half_ = 0;
    uint8_t rounds_ = 0;
};

}  // namespace aceline::cc
