#include "tcp/receive/window_tuner.h"

namespace aceline::tcp {
namespace {

// Buffer sizes, in round trips of data. One is in flight, so the rest is what can wait here.
constexpr double backed_up_gain = 1.5;
constexpr double dry_gain = 2;
// A sender in slow start doubles in each round trip, and we learn of it a round late.
constexpr double start_up_gain = 4;

// Senders work in bursts, and wake late. On a fast and short path, more than 64 KB for that would only push
// payload out of the cache.
constexpr duration jitter = 4ms;
constexpr double jitter_bytes = 64 * 1024;

uint32_t as_size(double bytes) {
    return static_cast<uint32_t>(std::min<double>(bytes, 1U << 30));
}

}  // namespace

uint32_t window_tuner::within_period(uint32_t size) {
    if (hurries()) {
        demand_ = std::max(demand_, as_size(start_up_gain * passed_in_period()));
    }
    return std::max(size, demand_);
}

uint32_t window_tuner::end_period(uint32_t size, instant now, const bounds& limits, const outlet& onward) {
    const duration elapsed = now - period_start_;
    const double rate = passed_in_period() / to_seconds(elapsed);
    const double in_flight = rate * to_seconds(ran_dry_ ? period() : rtt_.get());
    const double slack = std::min(rate * to_seconds(jitter), std::max(jitter_bytes, 2 * in_flight));
    // While a hole is repaired, the sender must go on and the other leg must have something left to send.
    const double wanted = hurries() ? start_up_gain * in_flight : gain(onward) * in_flight + slack;
    demand_ = std::max(as_size(wanted + out_of_order_), 2 * limits.mss);

    const uint32_t kept = ran_dry_ ? std::max(size - size / 16, std::min(size, limits.initial))
                                   : size - decrease(size, elapsed, onward);
    dry_periods_ =
        ran_dry_ ? std::min(static_cast<uint8_t>(dry_periods_ + 1), dry_periods_to_hurry) : uint8_t{0};
    ran_dry_ = false;
    out_of_order_ -= out_of_order_ / 32;
    period_start_ = now;
    period_mark_ = passed_on_;
    rtt_.end_period();
    return std::max(kept, demand_);
}

// The other leg doubles its rate in each of its own round trips while it starts up, and must not run short.
double window_tuner::gain(const outlet& onward) const {
    const double rounds = to_seconds(period()) / to_seconds(std::max(period(), onward.rtt));
    const double for_start_up = onward.starting_up ? (start_up_gain - backed_up_gain) * rounds : 0;
    return std::max(ran_dry_ ? dry_gain : 0, backed_up_gain + for_start_up);
}

// Shrinking by half of what was passed on slows the sender without stopping it. The other leg's rate varies
// within its own round trip, so the decrease is spread over that.
uint32_t window_tuner::decrease(uint32_t size, duration elapsed, const outlet& onward) const {
    const double rounds = to_seconds(elapsed) / to_seconds(std::max(elapsed, onward.rtt));
    return std::min(size, as_size(rounds * std::max(passed_in_period() / 2, size / 8)));
}

}  // namespace aceline::tcp
