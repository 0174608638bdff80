// RFC 6298.
#pragma once

#include <algorithm>
#include <cmath>

#include "base/archive.h"
#include "base/time.h"

namespace aceline::tcp {

class rtt_estimator {
public:
    static constexpr duration initial_rto = 1s;
    static constexpr duration rto_after_lost_syn = 3s;
    static constexpr duration max_rto = 60s;

    void add(duration sample) {
        const auto measured = static_cast<float>(std::max(sample, duration{1}).count());
        if (!known()) {
            smoothed_ = minimum_ = measured;
            variation_ = measured / 2;
            return;
        }
        // On a steady path it would decay to a subnormal number, and each use would then take a hundred
        // cycles.
        variation_ += (std::max(std::abs(measured - smoothed_), 1.0F) - variation_) / 4;
        smoothed_ += (measured - smoothed_) / 8;
        minimum_ = std::min(minimum_, measured);
    }

    // Section 5.7: the handshake timed out and gave no sample, so the round trip may be above a second.
    void on_handshake_without_sample() { variation_ = static_cast<float>(rto_after_lost_syn.count()); }

    bool known() const { return smoothed_ != 0; }
    duration smoothed() const { return as_duration(smoothed_); }
    duration minimum() const { return as_duration(minimum_); }
    // The floor is on the margin, not the sum: a sample from every ACK makes the variation too small to
    // cover a delayed ACK on a long path.
    duration rto(duration floor, unsigned backoff = 0) const {
        const duration base = known() ? smoothed() + std::max(as_duration(4 * variation_), floor)
                                      : std::max(initial_rto, as_duration(variation_));
        return std::min(base * (1 << std::min(backoff, 16U)), max_rto);
    }

    void persist(archive& ar) {
        ar.field(1, smoothed_);
        ar.field(2, variation_);
        ar.field(3, minimum_);
    }

private:
    static duration as_duration(float nanoseconds) {
        return duration{static_cast<duration::rep>(nanoseconds)};
    }

    float smoothed_ = 0;
    float variation_ = 0;  // before the first sample, a longer initial RTO if there is one
    float minimum_ = 0;
};

}  // namespace aceline::tcp
