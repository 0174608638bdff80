// The window that we offer, and the buffer size behind it.
#pragma once

#include <algorithm>

#include "base/archive.h"
#include "base/seq32.h"

namespace aceline::tcp {

class receive_window {
public:
    static constexpr uint8_t max_scale = 14;
    static constexpr uint32_t max_field = 65535;

    static constexpr uint8_t scale_for(uint32_t buffer) {
        uint8_t scale = 0;
        while (scale < max_scale && (uint64_t{max_field} + 1) << scale < buffer) {
            ++scale;
        }
        return scale;
    }

    // The window of our SYN or SYN/ACK, which is never scaled (RFC 7323 section 2.2).
    uint16_t opening_field() const { return static_cast<uint16_t>(std::min(target_, max_field)); }
    void start(seq32 rcv_nxt, uint8_t scale) {
        edge_ = rcv_nxt + opening_field();
        scale_ = scale;
    }
    void set_target(uint32_t bytes) { target_ = bytes; }

    uint8_t scale() const { return scale_; }
    // The buffer size: the window, plus what has been received and still waits to be passed on.
    uint32_t target() const { return std::max(target_, least()); }
    seq32 edge() const { return edge_; }
    // A FIN is accepted at the very edge, and so takes `rcv_nxt` past it.
    uint32_t remaining(seq32 rcv_nxt) const { return edge_.after(rcv_nxt) ? edge_.since(rcv_nxt) : 0; }
    uint32_t largest() const { return max_field << scale_; }
    // Anything less could be rounded down to no window at all.
    uint32_t least() const { return 2U << scale_; }

    // The header field for a window of `wanted` bytes. The edge never goes back, and moves only by a useful
    // step (RFC 9293 section 3.8.6.2.2). Rounding down may seem to take back a little, which RFC 7323
    // section 2.4 allows; rounding up would let small segments push the edge on for ever.
    uint16_t offer(seq32 rcv_nxt, uint32_t wanted, uint32_t step) {
        if (gain_from(rcv_nxt, wanted) >= std::min(step, target() / 2) || unblocks(rcv_nxt, wanted, step)) {
            edge_ = later(edge_, rcv_nxt + as_seen(wanted));
        }
        return static_cast<uint16_t>(remaining(rcv_nxt) >> scale_);
    }
    // How much more room the peer would see if `wanted` were offered.
    uint32_t gain_from(seq32 rcv_nxt, uint32_t wanted) const {
        return as_seen(wanted) - std::min(as_seen(wanted), as_seen(remaining(rcv_nxt)));
    }
    // A sender that sees room for less than a segment waits for its persist timer (section 3.8.6.2.1).
    bool unblocks(seq32 rcv_nxt, uint32_t wanted, uint32_t segment) const {
        return as_seen(remaining(rcv_nxt)) < segment && as_seen(wanted) >= segment;
    }

    void persist(archive& ar) {
        ar.field(1, edge_);
        ar.field(2, target_);
        ar.field(3, scale_);
    }

private:
    uint32_t as_seen(uint32_t window) const { return std::min(window, largest()) >> scale_ << scale_; }

    seq32 edge_;
    uint32_t target_ = 0;
    uint8_t scale_ = 0;
};

}  // namespace aceline::tcp
