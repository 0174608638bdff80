// Bounds that hold for every congestion control.
#pragma once

#include <cstdint>

#include "base/time.h"

namespace aceline::cc {

inline constexpr double largest_cwnd = 1 << 30;  // bytes: all that window scaling can offer
inline constexpr uint32_t no_ssthresh = UINT32_MAX;

// How much data, at the pacing rate, may leave in one burst. Each burst costs as much as several segments,
// and a queue that signals at 5 ms or more does not notice a millisecond. For a shallow queue, this and the
// pacer's credit add up to the 250 microseconds that Prague asks for.
constexpr duration burst_time(bool shallow_queue) {
    return shallow_queue ? duration{200us} : duration{1ms};
}

}  // namespace aceline::cc
