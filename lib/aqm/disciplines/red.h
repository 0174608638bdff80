// Gentle RED, on queue delay rather than length so that its settings hold at any rate. The SCE function
// lies just below the main one and is complete where that begins (SCE section 7.2).
#pragma once

#include "aqm/discipline.h"

namespace aceline::aqm {

class red : public single_queue {
public:
    static constexpr std::string_view name = "red";
    using single_queue::single_queue;

private:
    static constexpr double knee_probability = 0.1;

    // None up to the target, a tenth at three times the target, all at six times.
    double probability() const {
        const double targets = average_ / to_seconds(target());
        return targets < 3 ? knee_probability * (targets - 1) / 2
                           : knee_probability + (1 - knee_probability) * (targets - 3) / 3;
    }

    // The average spans about one interval. Time in which the queue was empty counts as no delay.
    void update_average(const queued_frame& frame, instant now) {
        const auto weight = [&](duration span) {
            return std::clamp(to_seconds(span) / to_seconds(config().interval), 0.0, 1.0);
        };
        average_ *= 1 - weight(frame.queued_at - averaged_at_);
        average_ += weight(now - std::max(averaged_at_, frame.queued_at)) *
                    (to_seconds(now - frame.queued_at) - average_);
        averaged_at_ = now;
    }

    bool judge(queued_frame& frame, instant now) override {
        update_average(frame, now);
        if (frame.alone) {
            return true;
        }
        const double base = probability();
        // The probability rises with each unmarked frame, which spreads the signals out.
        spared_ = base > 0 ? spared_ + 1 : 0;
        if (base > 0 && !was_last() && chance(base / std::max(1 - (spared_ - 1) * base, base))) {
            spared_ = 0;
            if (base <= knee_probability || frame.ecn == wire::ecn_codepoint::not_ect) {
                return signal_congestion(frame);
            }
            drop(frame, queue_counter::drop_overload);  // RFC 3168 section 7
            return false;
        }
        offer_sce(frame, now - frame.queued_at);
        return true;
    }

    instant averaged_at_{};
    double average_ = 0;  // seconds
    uint32_t spared_ = 0;
};

}  // namespace aceline::aqm
