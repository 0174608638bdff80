// When to acknowledge (RFC 9293 section 3.8.6.3, RFC 5681 section 4.2).
#pragma once

#include <algorithm>
#include <cstdint>

#include "base/archive.h"
#include "base/time.h"

namespace aceline::tcp {

class delayed_ack {
public:
    // An ACK must leave by the end of this burst.
    bool due() const { return due_; }
    void make_due() { due_ = true; }
    instant deadline() const { return deadline_; }
    bool has_unacknowledged_data() const { return segments_ != 0; }
    // The sender's window is likely to be small, so the next few large segments are acknowledged one by one.
    void hurry() { quick_acks_ = 4; }

    struct arrival {
        uint32_t segments = 1;
        bool large = false;          // at least half a full segment
        bool closes_window = false;  // it leaves no room for a full segment
    };
    // Every second segment is acknowledged. True if this one is to wait until deadline().
    bool on_data(const arrival& data, instant now, duration rtt) {
        segments_ = static_cast<uint8_t>(std::min(segments_ + data.segments, 255U));
        if (segments_ >= 2 || data.closes_window) {
            due_ = true;
        } else if (quick_acks_ != 0 && data.large) {
            --quick_acks_;
            due_ = true;
        } else if (!due_) {
            deadline_ = now + std::clamp<duration>(rtt / 4, 2ms, 25ms);
        }
        return !due_;
    }
    void on_deadline() {
        deadline_ = never;
        due_ = true;
    }
    void on_ack_sent() {
        deadline_ = never;
        due_ = false;
        segments_ = 0;
    }

    void persist(archive& ar) {
        ar.field(1, deadline_, never);
        ar.field(2, segments_);
        ar.field(3, quick_acks_);
        ar.field(4, due_);
    }

private:
    instant deadline_ = never;
    uint8_t segments_ = 0;
    uint8_t quick_acks_ = 0;
    bool due_ = false;
};

}  // namespace aceline::tcp
