#pragma once

#include <algorithm>
#include <compare>
#include <cstdint>

#include "base/time.h"

namespace aceline {

struct bit_rate {
    uint64_t bits_per_second = 0;  // 0 stands for "not limited" in settings

    friend constexpr auto operator<=>(bit_rate, bit_rate) = default;
    constexpr explicit operator bool() const { return bits_per_second != 0; }

    constexpr duration time_for(uint64_t bytes) const {
        return from_seconds(static_cast<double>(bytes) * 8 / static_cast<double>(bits_per_second));
    }
    constexpr uint64_t bytes_in(duration span) const {
        return static_cast<uint64_t>(to_seconds(span) * static_cast<double>(bits_per_second) / 8);
    }
};

constexpr bit_rate megabits(uint64_t per_second) {
    return {per_second * 1'000'000};
}

// Admits `per_second` events on average, in bursts of up to a tenth of a second's worth.
class event_limiter {
public:
    bool admit(instant now, uint32_t per_second) {
        if (per_second == 0 || paid_until_ >= now + burst) {
            return false;
        }
        paid_until_ = std::max(paid_until_, now) + duration{1s} / per_second;
        return true;
    }

private:
    static constexpr duration burst = 100ms;
    instant paid_until_{};
};

}  // namespace aceline
