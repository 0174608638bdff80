// Time is always an argument: this clock has no now().
#pragma once

#include <chrono>

namespace aceline {

using namespace std::chrono_literals;
using duration = std::chrono::nanoseconds;

struct caller_clock {
    using duration = aceline::duration;
};
using instant = std::chrono::time_point<caller_clock, duration>;

inline constexpr instant never = instant::max();

constexpr double to_seconds(duration span) {
    return static_cast<double>(span.count()) * 1e-9;
}

constexpr duration from_seconds(double seconds) {
    return duration{static_cast<duration::rep>(seconds * 1e9)};
}

}  // namespace aceline
