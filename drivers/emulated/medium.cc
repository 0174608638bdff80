#include "drivers/emulated/medium.h"

#include <cmath>

namespace aceline::emulated {

void rate_trace::add_span(duration length, double bits_per_second) {
    points_.push_back({period() + length, points_.back().bytes + to_seconds(length) * bits_per_second / 8});
}

void rate_trace::add_opportunity(duration at, uint32_t bytes) {
    if (at != period() || points_.size() == 1) {
        points_.push_back({at, points_.back().bytes});
        points_.push_back(points_.back());
    }
    points_.back().bytes += bytes;
}

bit_rate rate_trace::mean() const {
    return {static_cast<uint64_t>(std::llround(points_.back().bytes * 8 / to_seconds(period())))};
}

double rate_trace::bytes_before(duration time) const {
    // What comes at the very end of a period is not before the start of the next.
    const duration::rep laps = std::max(time - 1ns, duration{}) / period();
    const duration rest = time - period() * laps;
    const auto next = std::ranges::lower_bound(points_.begin() + 1, points_.end(), rest, {}, &point::at);
    const point& last = next[-1];
    const double share = next->at > last.at ? to_seconds(rest - last.at) / to_seconds(next->at - last.at) : 0;
    return static_cast<double>(laps) * points_.back().bytes + last.bytes + share * (next->bytes - last.bytes);
}

duration rate_trace::time_of(double bytes) const {
    if (bytes <= 0) {
        return {};
    }
    const double each_lap = points_.back().bytes;
    const double laps = std::ceil(bytes / each_lap) - 1;
    const double rest = std::clamp(bytes - laps * each_lap, 1e-9, each_lap);
    const auto next = std::ranges::lower_bound(points_, rest, {}, &point::bytes);
    const point& last = next[-1];
    return period() * static_cast<duration::rep>(laps) + last.at +
           from_seconds(to_seconds(next->at - last.at) * (rest - last.bytes) / (next->bytes - last.bytes));
}

void medium::follow(const std::shared_ptr<const rate_trace>& trace, bit_rate rate, instant now) {
    if (trace ? trace == trace_ : rate == steady_rate_) {
        return;
    }
    offered_before_ = trace_ ? bytes_offered(now) : 0;
    used_ = trace_ ? std::max(used_ - trace_->bytes_before(now - origin_), 0.0) : 0;
    origin_ = now;
    steady_rate_ = trace ? bit_rate{} : rate;
    rate_trace steady;
    steady.add_span(1s, static_cast<double>(rate.bits_per_second));
    trace_ = trace ? trace : std::make_shared<rate_trace>(steady);
}

instant medium::contend(instant ready, duration access_delay, random_source& random) {
    instant start = std::max(ready, busy_until());
    used_ = std::max(used_, trace_->bytes_before(start - origin_));
    if (access_delay > 0s) {
        start += duration(random.below(2 * access_delay.count()));
        const double waited = std::max(trace_->bytes_before(start - origin_) - used_, 0.0);
        used_ += waited;
        taken_ += waited;
    }
    return std::max(start, origin_ + trace_->time_of(used_ + 1));
}

void medium::carry(uint32_t bytes) {
    used_ += bytes;
    taken_ += bytes;
}

uint64_t medium::bytes_offered(instant now) const {
    return offered_before_ + static_cast<uint64_t>(trace_->bytes_before(now - origin_));
}

}  // namespace aceline::emulated
