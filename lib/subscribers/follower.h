// Sets the rate of a node that follows its link, from the delay that builds beyond us.
#pragma once

#include "subscribers/shared_rates.h"

namespace aceline::subscribers {

class follower {
public:
    static constexpr duration period = 100ms;

    // For any worker. `excess` is a round trip less its circuit's least, of a segment that left at `sent_at`.
    void on_sample(duration excess, instant sent_at);
    // For one worker at a time, about once in each period.
    void adjust(std::array<node_limit, 2>& limits, instant now);

private:
    void slow_down(std::array<node_limit, 2>& limits, duration excess, instant now);
    void speed_up(std::array<node_limit, 2>& limits);

    // One home's Wi-Fi delays some samples. The node's own queue delays all, so the least counts.
    relaxed<duration> least_excess_;  // since the last adjustment, plus 1 ns; 0 without a sample
    relaxed<instant> newest_sent_at_;

    instant adjusted_at_{};
    instant slowed_at_{};
    instant sampled_at_{};
    duration excess_before_{};
    std::array<double, 2> used_{};  // bits a second
    uint32_t calm_periods_ = 0;
};

}  // namespace aceline::subscribers
