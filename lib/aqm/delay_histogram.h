#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "base/archive.h"
#include "base/time.h"

namespace aceline::aqm {

// Sixteen buckets to each doubling, from 1 us to 16 s.
class delay_histogram {
public:
    void add(duration delay) {
        ++buckets_[bucket_of(static_cast<uint64_t>(delay.count()) / 1000)];
        sum_ += delay;
    }

    void add(duration delay, uint32_t times) {
        buckets_[bucket_of(static_cast<uint64_t>(delay.count()) / 1000)] += times;
        sum_ += delay * times;
    }

    uint64_t count() const;
    duration sum() const { return sum_; }
    // Both are zero when it is empty.
    duration mean() const;
    duration quantile(double fraction) const;
    // Exact if `bound` is a power of two of microseconds.
    uint64_t count_below(duration bound) const;

    delay_histogram& operator+=(const delay_histogram& more);
    // Subtracts an earlier copy of this histogram, which leaves the samples added since.
    delay_histogram& operator-=(const delay_histogram& earlier);

    // What is read is added to what is here.
    void persist(archive& ar);

private:
    static constexpr unsigned step_bits = 4;
    static constexpr unsigned range_bits = 24;

    static size_t bucket_of(uint64_t microseconds) {
        const uint64_t value = std::min(microseconds, (uint64_t{1} << range_bits) - 1);
        const auto shift = static_cast<unsigned>(std::bit_width(value >> (step_bits + 1)));
        return (size_t{shift} << step_bits) + (value >> shift);
    }
    static duration start_of(size_t bucket);

    duration sum_{};
    std::array<uint64_t, (range_bits - step_bits + 1) << step_bits> buckets_{};
};

}  // namespace aceline::aqm
