// PIE (RFC 8033), on timestamps. SCE comes from a second controller with a lower reference (SCE section 7.2).
#pragma once

#include "aqm/discipline.h"

namespace aceline::aqm {

class pie : public single_queue {
public:
    static constexpr std::string_view name = "pie";
    static constexpr duration default_target = 15ms;
    using single_queue::single_queue;

    static void add_objections(const settings& config, std::vector<objection>& found) {
        if (config.sce.shape == sce_shape::two_part_ramp) {
            found.push_back(
                {"sce.shape", "pie has no two-part ramp; use ramp, its second controller, or threshold"});
        }
    }

private:
    static constexpr duration update_period = 15ms;
    static constexpr duration max_burst = 150ms;
    static constexpr duration forget_after = 5s;
    static constexpr double most_marking =
        0.1;  // section 5.1: beyond it, ECN-capable packets are dropped too

    // Section 4.2.
    static double updated(double probability, duration delay, duration before, duration reference) {
        double change = 0.125 * to_seconds(delay - reference) + 1.25 * to_seconds(delay - before);
        for (const auto& [below, divisor] :
             {std::pair{1e-6, 2048}, {1e-5, 512}, {1e-4, 128}, {1e-3, 32}, {1e-2, 8}, {1e-1, 2}}) {
            if (probability < below) {
                change /= divisor;
                break;
            }
        }
        if (probability >= 0.1) {
            change = std::min(change, 0.02);  // section 5.5
        }
        const double decay = delay == 0s && before == 0s ? 0.98 : 1;
        return std::clamp((probability + change) * decay, 0.0, 1.0);
    }

    void update(duration delay) {
        probability_ = updated(probability_, delay, delay_before_, target());
        sce_probability_ =
            std::max(updated(sce_probability_, delay, delay_before_, sce_start()), probability_);
        const bool quiet = probability_ == 0 && std::max(delay, delay_before_) < target() / 2;
        burst_allowance_ = quiet ? max_burst : std::max<duration>(burst_allowance_ - update_period, 0s);
        delay_before_ = delay;
    }

    bool judge(queued_frame& frame, instant now) override {
        next_update_ = std::max(next_update_, now - forget_after);
        for (; next_update_ <= now; next_update_ += update_period) {
            update(std::max<duration>(next_update_ - frame.queued_at, 0s));
        }
        // Sections 4.1 and 4.4.
        const bool spared = burst_allowance_ > 0s || bytes() <= uint64_t{2} * full_frame ||
                            (delay_before_ < target() / 2 && probability_ < 0.2);
        if (!spared && chance(probability_)) {
            if (probability_ <= most_marking || frame.ecn == wire::ecn_codepoint::not_ect) {
                return signal_congestion(frame);
            }
            drop(frame, queue_counter::drop_overload);
            return false;
        }
        if (frame.alone) {
            return true;
        }
        if (config().sce.shape == sce_shape::threshold) {
            offer_sce(frame, now - frame.queued_at);
        } else {
            offer_sce(frame, sce_probability_);
        }
        return true;
    }

    instant next_update_{};
    duration delay_before_{};
    duration burst_allowance_ = max_burst;
    double probability_ = 0;
    double sce_probability_ = 0;
};

}  // namespace aceline::aqm
