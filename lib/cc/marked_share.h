#pragma once

#include <algorithm>

#include "cc/event.h"

namespace aceline::cc {

// DCTCP's alpha (RFC 8257 section 3.3): the moving average of the share of bytes marked CE in a round.
class marked_share {
public:
    explicit marked_share(float initial) : average_(initial) {}

    double value() const { return average_; }

    void add(const ack_event& ack) {
        delivered_ += ack.delivered_bytes;
        marked_ += ack.ce_bytes;
    }

    void end_round() {
        if (delivered_ != 0) {
            const float share = std::min(static_cast<float>(marked_) / static_cast<float>(delivered_), 1.0F);
            average_ = std::max(average_ + gain * (share - average_), least);
            delivered_ = marked_ = 0;
        }
    }

private:
    static constexpr float gain = 1.0F / 16;
    static constexpr float least = 0x1p-24F;  // keeps clear of slow subnormal numbers

    float average_;
    uint32_t delivered_ = 0;
    uint32_t marked_ = 0;
};

}  // namespace aceline::cc
