// The DualQ Coupled AQM with PI2 (RFC 9332 appendix A), with its overload handling.
#pragma once

#include "aqm/discipline.h"

namespace aceline::aqm {

class dualpi2 : public queue_pair {
public:
    static constexpr std::string_view name = "dualpi2";
    static constexpr std::array signals{signal::l4s};
    static constexpr duration default_target = 15ms;
    using queue_pair::queue_pair;

private:
    static constexpr double coupling = 2;
    static constexpr int64_t l4s_weight = 15;  // against 1, so that L4S cannot starve the classic queue
    static constexpr int most_updates = 256;   // a longer idle time starts it afresh

    // The longer of the two delays counts, so that an overloaded L4S queue raises the probability too.
    void update(instant now) {
        const duration period = std::min(target(), config().interval / 3);
        const double longest_rtt = to_seconds(config().interval);
        const double alpha = 0.1 * to_seconds(period) / (longest_rtt * longest_rtt);
        const double beta = 0.3 / longest_rtt;
        if (now - next_update_ > most_updates * period) {
            next_update_ = now;
            base_ = 0;
        }
        for (; next_update_ <= now; next_update_ += period) {
            const duration delay =
                std::max(classic_.head_delay(next_update_), scalable_.head_delay(next_update_));
            base_ += alpha * to_seconds(delay - target()) + beta * to_seconds(delay - delay_before_);
            base_ = std::clamp(base_, 0.0, 1.0);
            delay_before_ = delay;
        }
    }

    queued_frame* take(instant now) override {
        if (now >= next_update_) {
            update(now);
        }
        while (queued_frame* frame = pop_by_weight(1, l4s_weight)) {
            if (judge(*frame, now)) {
                return frame;
            }
        }
        return nullptr;
    }

    bool judge(queued_frame& frame, instant now) {
        // With next to nothing queued, a signal could only idle the link.
        const double base = bytes() < uint64_t{2} * full_frame ? 0 : base_;
        const bool overloaded = coupling * base > 1;
        if ((overloaded || !frame.scalable) && chance(base * base)) {
            if (!overloaded) {
                return signal_congestion(frame);
            }
            drop(frame, queue_counter::drop_overload);  // section 4.2.3: marks have stopped working
            return false;
        }
        if (frame.scalable) {
            const double native = l4s_probability(frame, now - frame.queued_at);
            if (l4s_.due(std::min(std::max(native, coupling * base), 1.0))) {
                mark_ce(frame);
            }
        }
        return true;
    }

    instant next_update_{};
    duration delay_before_{};
    double base_ = 0;  // p'
    even_marker l4s_;
};

}  // namespace aceline::aqm
