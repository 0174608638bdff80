#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "base/archive.h"
#include "base/time.h"

namespace aceline::aqm {

// Sixteen buckets to each doubling, from 1 us to 16 s. Each also sums its samples, which tells where in it
// they lie.
class delay_histogram {
public:
    void add(duration delay, uint32_t times = 1) {
        contents& held = buckets_[bucket_of(static_cast<uint64_t>(delay.count()) / 1000)];
        held.count += times;
        held.sum += delay * times;
    }

    uint64_t count() const;
    duration sum() const;
    // Both are zero when it is empty, and otherwise never outside the range of the samples.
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

    struct contents {
        uint64_t count = 0;
        duration sum{};
    };

    static size_t bucket_of(uint64_t microseconds) {
        const uint64_t value = std::min(microseconds, (uint64_t{1} << range_bits) - 1);
        const auto shift = static_cast<unsigned>(std::bit_width(value >> (step_bits + 1)));
        return (size_t{shift} << step_bits) + (value >> shift);
    }
    static duration start_of(size_t bucket);

    std::array<contents, (range_bits - step_bits + 1) << step_bits> buckets_{};
};

}  // namespace aceline::aqm
