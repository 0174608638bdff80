#include "aqm/delay_histogram.h"

#include <numeric>

namespace aceline::aqm {

duration delay_histogram::start_of(size_t bucket) {
    const size_t shift = std::max<size_t>(bucket >> step_bits, 1) - 1;
    return std::chrono::microseconds{(bucket - (shift << step_bits)) << shift};
}

uint64_t delay_histogram::count() const {
    return std::accumulate(buckets_.begin(), buckets_.end(), uint64_t{0},
                           [](uint64_t total, const contents& held) { return total + held.count; });
}

duration delay_histogram::sum() const {
    return std::accumulate(buckets_.begin(), buckets_.end(), duration{},
                           [](duration total, const contents& held) { return total + held.sum; });
}

duration delay_histogram::mean() const {
    return sum() / static_cast<int64_t>(std::max<uint64_t>(count(), 1));
}

duration delay_histogram::quantile(double fraction) const {
    double rank = std::clamp(fraction, 0.0, 1.0) * static_cast<double>(count());
    for (size_t i = 0; i < buckets_.size(); ++i) {
        const auto held = static_cast<double>(buckets_[i].count);
        if (held == 0 || rank > held) {
            rank -= held;
            continue;
        }
        // Only between two buckets that have samples too is it safe to spread these around their mean.
        const duration middle = buckets_[i].sum / static_cast<int64_t>(buckets_[i].count);
        if (held < 2 || i == 0 || i + 1 == buckets_.size() || buckets_[i - 1].count == 0 ||
            buckets_[i + 1].count == 0) {
            return middle;
        }
        const duration reach = std::min(middle - start_of(i), start_of(i + 1) - middle);
        return middle + from_seconds(to_seconds(reach) * (2 * rank / held - 1));
    }
    return {};
}

uint64_t delay_histogram::count_below(duration bound) const {
    return std::accumulate(buckets_.begin(), buckets_.begin() + bucket_of(bound / 1us), uint64_t{0},
                           [](uint64_t total, const contents& held) { return total + held.count; });
}

delay_histogram& delay_histogram::operator+=(const delay_histogram& more) {
    for (size_t i = 0; i < buckets_.size(); ++i) {
        buckets_[i].count += more.buckets_[i].count;
        buckets_[i].sum += more.buckets_[i].sum;
    }
    return *this;
}

delay_histogram& delay_histogram::operator-=(const delay_histogram& earlier) {
    for (size_t i = 0; i < buckets_.size(); ++i) {
        buckets_[i].count -= earlier.buckets_[i].count;
        buckets_[i].sum -= earlier.buckets_[i].sum;
    }
    return *this;
}

// A bucket is named by where it starts, so a release with other buckets can read it. Where a snapshot lacks a
// bucket's sum, its samples count as in its middle.
void delay_histogram::persist(archive& ar) {
    if (ar.reading()) {
        ar.value(1, duration{});  // the sum over all buckets
        ar.each(2, [&] {
            const size_t bucket = bucket_of(ar.value(1, duration{}) / 1us);
            const uint64_t added = ar.value(2, uint64_t{});
            const duration stored = ar.value(3, duration{});
            const duration middle = (start_of(bucket) + start_of(bucket + 1)) / 2;
            buckets_[bucket].count += added;
            buckets_[bucket].sum += stored != 0s || bucket == 0
                                        ? stored
                                        : duration(static_cast<uint64_t>(middle.count()) * added);
        });
        return;
    }
    ar.value(1, sum());
    for (size_t bucket = 0; bucket < buckets_.size(); ++bucket) {
        ar.record(2, buckets_[bucket].count != 0, [&] {
            ar.value(1, start_of(bucket));
            ar.field(2, buckets_[bucket].count);
            ar.field(3, buckets_[bucket].sum);
        });
    }
}

}  // namespace aceline::aqm
