#include "aqm/delay_histogram.h"

#include <functional>
#include <numeric>

namespace aceline::aqm {

duration delay_histogram::start_of(size_t bucket) {
    const size_t shift = std::max<size_t>(bucket >> step_bits, 1) - 1;
    return std::chrono::microseconds{(bucket - (shift << step_bits)) << shift};
}

uint64_t delay_histogram::count() const {
    return std::reduce(buckets_.begin(), buckets_.end());
}

duration delay_histogram::mean() const {
    return sum_ / static_cast<int64_t>(std::max<uint64_t>(count(), 1));
}

duration delay_histogram::quantile(double fraction) const {
    double rank = fraction * static_cast<double>(count());
    for (size_t i = 0; i < buckets_.size(); ++i) {
        const auto held = static_cast<double>(buckets_[i]);
        if (held > 0 && rank <= held) {
            return start_of(i) + from_seconds(to_seconds(start_of(i + 1) - start_of(i)) * rank / held);
        }
        rank -= held;
    }
    return {};
}

uint64_t delay_histogram::count_below(duration bound) const {
    return std::reduce(buckets_.begin(), buckets_.begin() + bucket_of(bound / 1us));
}

delay_histogram& delay_histogram::operator+=(const delay_histogram& more) {
    std::ranges::transform(buckets_, more.buckets_, buckets_.begin(), std::plus{});
    sum_ += more.sum_;
    return *this;
}

delay_histogram& delay_histogram::operator-=(const delay_histogram& earlier) {
    std::ranges::transform(buckets_, earlier.buckets_, buckets_.begin(), std::minus{});
    sum_ -= earlier.sum_;
    return *this;
}

// A bucket is named by where it starts, so a release with other buckets can read it.
void delay_histogram::persist(archive& ar) {
    if (ar.reading()) {
        sum_ += ar.value(1, duration{});
        ar.each(2, [&] {
            const size_t bucket = bucket_of(ar.value(1, duration{}) / 1us);
            buckets_[bucket] += ar.value(2, uint64_t{});
        });
        return;
    }
    ar.field(1, sum_);
    for (size_t bucket = 0; bucket < buckets_.size(); ++bucket) {
        ar.record(2, buckets_[bucket] != 0, [&] {
            ar.value(1, start_of(bucket));
            ar.field(2, buckets_[bucket]);
        });
    }
}

}  // namespace aceline::aqm
