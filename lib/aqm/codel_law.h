#pragma once

#include <cmath>

#include "aqm/discipline.h"

namespace aceline::aqm {

// CoDel (RFC 8289) for one queue, with BLUE beside it: CoDel's signals come too slowly to hold a sender
// that ignores them, so a queue that overflows also gets random drops, whatever the ECN field says.
class codel_law {
public:
    // `last`: nothing waits behind the frame. False if it was dropped.
    bool judge(discipline& queue, queued_frame& frame, instant now, bool last) {
        const bool above = now - frame.queued_at >= queue.target() && !last;
        if (!above && blue_ == 0) [[likely]] {
            above_until_ = never;
            signalling_ = false;
            return true;
        }
        return judge_loaded(queue, frame, now, above);
    }

    void on_overflow(instant now) {
        if (blue_ < most_blue && begins_step(now)) {
            ++blue_;
        }
    }

private:
    static constexpr uint8_t most_blue = 255;
    static constexpr unsigned step_bits = 22;  // BLUE moves at most once in 4 ms
    static constexpr int overload_intervals = 4;

    bool begins_step(instant now) {
        const auto step = static_cast<uint16_t>(now.time_since_epoch().count() >> step_bits);
        return std::exchange(blue_step_, step) != step;
    }

    [[gnu::noinline]] bool judge_loaded(discipline& queue, queued_frame& frame, instant now, bool above) {
        const duration interval = queue.config().interval;
        if (!above) {
            above_until_ = never;
            signalling_ = false;
            relax_blue(now);
        } else if (now - frame.queued_at > overload_intervals * interval + queue.target()) {
            on_overflow(now);
        }
        if (queue.chance(blue_ / (most_blue + 1.0))) {
            queue.drop(frame, queue_counter::drop_overload);
            return false;
        }
        return !above || !signal_due(now, interval) || queue.signal_congestion(frame);
    }

    // BLUE's probability decays with elapsed time, so a later flow in this queue does not inherit it.
    void relax_blue(instant now) {
        const uint16_t before = blue_step_;
        if (begins_step(now)) {
            const auto steps = static_cast<uint16_t>(blue_step_ - before);
            blue_ = static_cast<uint8_t>(blue_ - std::min<uint16_t>(blue_, steps));
        }
    }

    bool signal_due(instant now, duration interval) {
        if (above_until_ == never) {
            above_until_ = now + interval;
        }
        if (now < (signalling_ ? next_signal_ : above_until_)) {
            return false;
        }
        if (signalling_) {
            count_ = static_cast<uint16_t>(std::min(count_ + 1, 0xffff));
        } else {
            // Section 5.5: soon after the last episode, resume near the rate that ended it.
            const auto added = static_cast<uint16_t>(count_ - first_count_);
            count_ = first_count_ = added > 1 && now - next_signal_ < 16 * interval ? added : uint16_t{1};
            next_signal_ = now;
            signalling_ = true;
        }
        next_signal_ += from_seconds(to_seconds(interval) / std::sqrt(count_));
        return true;
    }

    instant above_until_ = never;  // signalling starts if the delay stays above the target until then
    instant next_signal_{};
    uint16_t count_ = 0;
    uint16_t first_count_ = 0;
    uint16_t blue_step_ = 0;
    uint8_t blue_ = 0;  // the drop probability, in 256ths
    bool signalling_ = false;
};

}  // namespace aceline::aqm
