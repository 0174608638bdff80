#pragma once

#include <cstdint>

#include "base/time.h"

namespace aceline::tcp {

// Milliseconds that wrap after 49 days: the timestamp clock, and half the size of an instant for long
// timeouts.
struct coarse_time {
    uint32_t raw = 0;

    static constexpr coarse_time of(instant time) {
        return {static_cast<uint32_t>(time.time_since_epoch() / 1ms)};
    }
    friend constexpr coarse_time operator+(coarse_time from, duration span) {
        return {from.raw + static_cast<uint32_t>(span / 1ms)};
    }
    constexpr duration since(coarse_time start) const { return std::chrono::milliseconds{raw - start.raw}; }
    constexpr bool before(coarse_time other) const { return static_cast<int32_t>(raw - other.raw) < 0; }
};

// Peers' timestamps wrap too (RFC 7323 section 5.2).
constexpr bool timestamp_before(uint32_t a, uint32_t b) {
    return static_cast<int32_t>(a - b) < 0;
}

}  // namespace aceline::tcp
