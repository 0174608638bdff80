// Sets the rate of a node that follows its link, from the delay that builds beyond us.
#pragma once

#include <optional>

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
    struct sample {
        duration excess{};
        instant sent_at{};
    };
    // All bits that the node had sent by then, by direction.
    struct mark {
        instant at{};
        std::array<double, 2> bits{};
    };

    std::optional<sample> take_sample(instant now);
    const mark& latest(size_t back = 0) const { return history_[(marks_ - 1 - back) % history_.size()]; }
    double bits_sent_by(instant when, direction way) const;
    double used(direction way) const;
    void slow_down(std::array<node_limit, 2>& limits, const sample& seen, instant now);
    double rate_to_drain_downlink(const sample& seen, double rate);
    double rate_to_drain_uplink(const sample& seen, double rate, instant now);
    void speed_up(std::array<node_limit, 2>& limits);

    // One home's Wi-Fi delays some samples. The node's own queue delays all, so the least of a period counts.
    // Both of its parts are in microseconds, and all bits are inverted so that 0 is "none".
    relaxed<uint64_t> least_sample_;

    std::array<mark, 16> history_{};
    size_t marks_ = history_.size();
    instant sampled_at_{};
    instant slowed_at_{};
    std::array<double, 2> full_at_{};  // the rate at which a queue last formed
    bool was_calm_ = false;            // the last sample showed no queue

    // While a queue stands beyond us.
    std::optional<sample> queued_;
    direction blamed_ = down;
    double capacity_ = 0;  // bits a second; 0 until it has been measured
};

}  // namespace aceline::subscribers
