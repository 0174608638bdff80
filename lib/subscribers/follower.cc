#include "subscribers/follower.h"

#include <cmath>

namespace aceline::subscribers {
namespace {

constexpr duration calm_delay = 6ms;
constexpr duration tolerated_delay = 10ms;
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
    const uint64_t packed = ~(static_cast<uint64_t>(excess / 1us) << 32 | (microseconds_of(sent_at) & ~1U));
    for (uint64_t seen = least_sample_; packed > seen && !least_sample_.replace(seen, packed);) {
    }
}

std::optional<follower::sample> follower::take_sample(instant now) {
    const uint64_t packed = ~least_sample_.exchange(0);
    if (packed == UINT64_MAX) {
        return std::nullopt;
    }
    const auto age = static_cast<int32_t>(microseconds_of(now) - static_cast<uint32_t>(packed));
    return sample{static_cast<int64_t>(packed >> 32) * 1us, now - age * 1us};
}

double follower::bits_sent_by(instant when, direction way) const {
    size_t back = 0;
    while (back + 2 < history_.size() && latest(back + 1).at > when) {
        ++back;
    }
    const mark& later = latest(back);
    const mark& earlier = latest(back + 1);
    return later.bits[way] - (later.bits[way] - earlier.bits[way]) * to_seconds(later.at - when) /
                                 to_seconds(std::max<duration>(later.at - earlier.at, 1ms));
}

double follower::used(direction way) const {
    return (latest().bits[way] - latest(1).bits[way]) /
           to_seconds(std::max<duration>(latest().at - latest(1).at, 1ms));
}

void follower::adjust(std::array<node_limit, 2>& limits, instant now) {
    mark next{now, latest().bits};
    for (const direction way : {down, up}) {
        next.bits[way] += 8 * static_cast<double>(limits[way].booked_bytes.exchange(0));
        if (!limits[way].follows) {
            // An adjustment may have overwritten the control thread's change.
            limits[way].ns_per_byte = ns_per_byte(limits[way].greatest);
        }
    }
    history_[marks_++ % history_.size()] = next;

    const std::optional<sample> seen = take_sample(now);
    if (!seen) {
        // Samples may be rare. And with no TCP to measure by, a node must not stay slow for ever.
        if ((was_calm_ && now - sampled_at_ < 3 * period) || now - sampled_at_ > blind_time) {
            queued_.reset();
            speed_up(limits);
        }
        return;
    }
    sampled_at_ = now;
    was_calm_ = seen->excess < calm_delay;
    if (seen->excess > tolerated_delay) {
        slow_down(limits, *seen, now);
    } else if (queued_) {
        // The queue has drained, so the rate need be only a little below the link's.
        if (node_limit& limit = limits[blamed_]; limit.follows) {
            set_rate(limit, std::max(current_rate(limit), 0.9 * capacity_));
        }
        full_at_[blamed_] = std::max(full_at_[blamed_], capacity_);
        queued_.reset();
    } else if (was_calm_) {
        speed_up(limits);
    }
}

void follower::slow_down(std::array<node_limit, 2>& limits, const sample& seen, instant now) {
    const auto load = [&](direction way) {
        return limits[way].ns_per_byte > 0 ? used(way) / current_rate(limits[way]) : 0;
    };
    if (!queued_) {
        if (seen.sent_at < slowed_at_) {
            return;
        }
        // A round trip does not tell in which direction its delay was, so the fuller one is blamed.
        blamed_ = load(down) >= load(up) ? down : up;
        capacity_ = 0;
    }
    node_limit& limit = limits[blamed_];
    const double rate = current_rate(limit);
    const double wanted =
        blamed_ == down ? rate_to_drain_downlink(seen, rate) : rate_to_drain_uplink(seen, rate, now);
    if (limit.follows && wanted < rate && used(blamed_) > bits_of(limit.least) / 2) {
        set_rate(limit, wanted);
        slowed_at_ = now;
        full_at_[blamed_] = capacity_ > 0 ? capacity_ : std::min(used(blamed_), rate);
    }
}

// While a queue stands the link is busy, so two samples show its capacity: what we sent between them, over
// the time between their arrivals. If the queue overflows that is too high, and the rate falls in several
// steps.
double follower::rate_to_drain_downlink(const sample& seen, double rate) {
    constexpr duration shortest_span = 50ms;
    double estimate = std::clamp(used(down), rate / 2, rate);
    if (queued_) {
        const duration span = seen.sent_at + seen.excess - (queued_->sent_at + queued_->excess);
        if (span < shortest_span || seen.sent_at <= queued_->sent_at) {
            return rate;
        }
        estimate = capacity_ =
            (bits_sent_by(seen.sent_at, down) - bits_sent_by(queued_->sent_at, down)) / to_seconds(span);
    }
    queued_ = seen;
    return estimate * std::clamp(1 - to_seconds(seen.excess) / to_seconds(drain_time), 0.6, 0.93);
}

// The uplink comes before us, so what arrives is its capacity. Its queue drains only once the senders have
// heard from our own, which takes a while.
double follower::rate_to_drain_uplink(const sample& seen, double rate, instant now) {
    const bool is_first = !queued_;
    const bool falls = queued_ && seen.excess < queued_->excess;
    queued_ = seen;
    if (is_first || (used(up) < 0.9 * rate && !falls && now - slowed_at_ > 150ms)) {
        capacity_ = std::clamp(used(up), rate / (is_first ? 3 : 1.25), rate);
        return 0.9 * capacity_;
    }
    return !falls && now - slowed_at_ > 500ms ? 0.85 * rate : rate;
}

// The steps are small near the rate at which a queue last formed, because the link is most likely still as it
// was.
void follower::speed_up(std::array<node_limit, 2>& limits) {
    for (const direction way : {down, up}) {
        node_limit& limit = limits[way];
        const double rate = current_rate(limit);
        if (limit.follows && used(way) > 0.75 * rate) {
            const double distance = std::abs(rate - full_at_[way]) / std::max(full_at_[way], 1.0);
            set_rate(limit, rate * (1 + std::clamp(0.1 * distance, 0.008, 0.04)));
        }
    }
}

}  // namespace aceline::subscribers
