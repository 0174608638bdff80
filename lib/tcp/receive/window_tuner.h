// Chooses a receiver's buffer size from what is passed on in a round trip. Too small a buffer limits the
// sender. Too large a one fills when the other leg is the bottleneck, and is then a queue that no AQM sees.
#pragma once

#include "tcp/receive/receiver_rtt.h"
#include "tcp/splice.h"

namespace aceline::tcp {

class window_tuner {
public:
    struct bounds {
        uint32_t mss = 0;
        uint32_t initial = 0;  // only a backlog takes the size below this
    };

    window_tuner(seq32 passed_on, instant now, duration rtt)
        : rtt_(rtt), period_start_(now), period_mark_(passed_on), passed_on_(passed_on) {}

    receiver_rtt& rtt() { return rtt_; }
    const receiver_rtt& rtt() const { return rtt_; }
    // The size that the latest rate calls for.
    uint32_t demand() const { return demand_; }

    // So many bytes wait beyond a hole.
    void on_out_of_order(uint32_t bytes) { out_of_order_ = std::max(out_of_order_, bytes); }
    // All before `passed_on` has been sent on or consumed. `ran_dry`: nothing else is waiting to be.
    void observe(seq32 passed_on, bool ran_dry) {
        passed_on_ = later(passed_on, passed_on_);
        ran_dry_ = ran_dry_ || ran_dry;
    }
    // A slow flow's rate is taken over several segments, or it would seem to jump.
    bool period_is_over(instant now) const {
        return now - period_start_ >= period() && (hurries() || passed_in_period() >= least_measured);
    }
    // Both return the new size.
    uint32_t within_period(uint32_t size);
    uint32_t end_period(uint32_t size, instant now, const bounds& limits, const outlet& onward);

private:
    static constexpr uint32_t least_measured = 8192;
    static constexpr uint8_t dry_periods_to_hurry = 8;

    // A very short round trip is rounded up, since a busy sender takes longer.
    duration period() const { return std::max<duration>(rtt_.get(), 500us); }
    uint32_t passed_in_period() const { return passed_on_.since(period_mark_); }
    bool hurries() const { return ran_dry_ && dry_periods_ >= dry_periods_to_hurry; }
    double gain(const outlet& onward) const;
    uint32_t decrease(uint32_t size, duration elapsed, const outlet& onward) const;

    receiver_rtt rtt_;
    instant period_start_;
    seq32 period_mark_;
    seq32 passed_on_;
    uint32_t demand_ = 0;
    uint32_t out_of_order_ = 0;                   // the recent peak
    uint8_t dry_periods_ = dry_periods_to_hurry;  // in a row, before this one
    bool ran_dry_ = false;                        // in this period
};

}  // namespace aceline::tcp
