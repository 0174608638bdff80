#include "subscribers/follower.h"

namespace aceline::subscribers {
namespace {

constexpr duration calm_delay = 4ms;
constexpr duration tolerated_delay = 8ms;
constexpr duration drain_time = 250ms;
constexpr duration blind_time = 3s;

double bits_of(bit_rate rate) {
    return static_cast<double>(rate.bits_per_second);
}

double current_rate(const node_limit& limit) {
    return bits_of(rate_of(limit.ns_per_byte));
}

void set_rate(node_limit& limit, double wanted) {
    const double bounded = std::min(std::max(wanted, bits_of(limit.least)), bits_of(limit.greatest));
    limit.ns_per_byte = ns_per_byte({static_cast<uint64_t>(bounded)});
}

}  // namespace

void follower::on_sample(duration excess, instant sent_at) {
    for (duration seen = least_excess_;
         (seen == 0s || excess < seen) && !least_excess_.replace(seen, excess + 1ns);) {
    }
    newest_sent_at_ = std::max<instant>(newest_sent_at_, sent_at);
}

void follower::adjust(std::array<node_limit, 2>& limits, instant now) {
    const double elapsed = to_seconds(std::max<duration>(now - std::exchange(adjusted_at_, now), 1ms));
    for (const direction way : {down, up}) {
        used_[way] = static_cast<double>(limits[way].booked_bytes.exchange(0)) * 8 / elapsed;
        if (!limits[way].follows) {
            // An adjustment may have overwritten the control thread's change.
            limits[way].ns_per_byte = ns_per_byte(limits[way].greatest);
        }
    }
    const duration excess = least_excess_.exchange(0s);
    if (excess == 0s) {
        // With no TCP to measure by, a node must not stay slow for ever.
        if (now - sampled_at_ > blind_time) {
            speed_up(limits);
        }
        return;
    }
    const duration since_sample = now - std::exchange(sampled_at_, now);
    const duration fall = std::exchange(excess_before_, excess) - excess;
    if (excess < calm_delay) {
        speed_up(limits);
        return;
    }
    calm_periods_ = 0;
    const bool drains =
        to_seconds(fall) / to_seconds(since_sample) > to_seconds(excess) / (2 * to_seconds(drain_time));
    // A segment that left before the last change says nothing of it.
    if (excess > tolerated_delay && !drains && instant{newest_sent_at_} > slowed_at_) {
        slow_down(limits, excess, now);
    }
}

// A round trip does not tell in which direction its delay was, so the fuller one is blamed.
void follower::slow_down(std::array<node_limit, 2>& limits, duration excess, instant now) {
    const auto load = [&](direction way) {
        return limits[way].ns_per_byte > 0 ? used_[way] / current_rate(limits[way]) : 0;
    };
    const direction way = load(down) >= load(up) ? down : up;
    node_limit& limit = limits[way];
    if (limit.follows && used_[way] > bits_of(limit.least) / 2) {
        const double kept = std::clamp(1 - to_seconds(excess) / to_seconds(drain_time), 0.6, 0.93);
        set_rate(limit, kept * std::clamp(used_[way], current_rate(limit) / 2, current_rate(limit)));
        slowed_at_ = now;
    }
}

// The steps start small, because the link is most likely still as it was.
void follower::speed_up(std::array<node_limit, 2>& limits) {
    const double step = std::min(0.01 + 0.001 * calm_periods_, 0.03);
    bool grown = false;
    for (const direction way : {down, up}) {
        if (node_limit& limit = limits[way]; limit.follows && used_[way] > 0.75 * current_rate(limit)) {
            set_rate(limit, (1 + step) * current_rate(limit));
            grown = true;
        }
    }
    calm_periods_ += grown ? 1 : 0;
}

}  // namespace aceline::subscribers
