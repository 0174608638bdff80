// The window that we offer, and the buffer size behind it, which tunes itself.
#pragma once

#include <algorithm>

#include "base/archive.h"
#include "base/seq32.h"
#include "base/time.h"
#include "tcp/settings.h"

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

    void start(seq32 rcv_nxt, uint32_t initial, uint8_t scale, instant now) {
        edge_ = rcv_nxt + std::min(initial, max_field);
        scale_ = scale;
        target_ = std::max(initial, least());
        consumed_mark_ = rcv_nxt;
        period_start_ = now;
    }

    uint8_t scale() const { return scale_; }
    uint32_t target() const { return target_; }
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
        wanted = std::min(wanted, largest()) >> scale_ << scale_;
        if (wanted >= remaining(rcv_nxt) + std::min(step, target_ / 2)) {
            edge_ = rcv_nxt + wanted;
        }
        return static_cast<uint16_t>(remaining(rcv_nxt) >> scale_);
    }
    // Whether it is worth a segment of its own to offer `wanted`.
    bool worth_update(seq32 rcv_nxt, uint32_t wanted, uint32_t step) const {
        wanted = std::min(wanted, largest()) >> scale_ << scale_;
        return wanted >= std::max(2 * remaining(rcv_nxt), remaining(rcv_nxt) + std::min(step, target_ / 2));
    }

    // Four times what is consumed in a round trip: a sender in slow start doubles, and we learn a round late.
    // A very short round trip is rounded up, since a busy sender takes longer. While `waiting` bytes fill the
    // buffer, more would add only delay and cache misses, so it shrinks to what the round trip needs.
    void tune(seq32 rcv_nxt, uint32_t waiting, instant now, duration rtt, const profile& config) {
        const duration period = std::max<duration>(rtt, 500us);
        const duration elapsed = now - period_start_;
        if (elapsed < period) {
            return;
        }
        const bool backed_up = waiting > target_ / 2;
        const seq32 consumed = later(rcv_nxt - waiting, consumed_mark_);
        const double wanted =
            4.0 * consumed.since(consumed_mark_) * to_seconds(backed_up ? rtt : period) / to_seconds(elapsed);
        const uint32_t kept =
            std::max({backed_up ? target_ - target_ / 8 : target_, config.initial_receive_window, least()});
        target_ = std::max(kept, static_cast<uint32_t>(std::min<double>(wanted, config.max_buffer)));
        consumed_mark_ = consumed;
        period_start_ = now;
    }

    // The period of tuning starts again.
    void persist(archive& ar, seq32 rcv_nxt, instant now) {
        ar.field(1, edge_);
        ar.field(2, target_);
        ar.field(3, scale_);
        if (ar.reading()) {
            consumed_mark_ = rcv_nxt;
            period_start_ = now;
        }
    }

private:
    instant period_start_;
    seq32 edge_;
    seq32 consumed_mark_;
    uint32_t target_ = 0;
    uint8_t scale_ = 0;
};

}  // namespace aceline::tcp
