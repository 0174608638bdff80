// A link that takes frames from its queue only when it can carry them: a radio that follows a trace, or
// Wi-Fi, which waits for its turn and then sends many frames as one.
#pragma once

#include <memory>
#include <vector>

#include "base/random.h"
#include "base/rate.h"

namespace aceline::emulated {

// The bytes that a link can have carried by each time. It is straight between its points, and repeats.
class rate_trace {
public:
    // Both add to its end.
    void add_span(duration length, double bits_per_second);
    void add_opportunity(duration at, uint32_t bytes);

    // The others need both of these above zero.
    duration period() const { return points_.back().at; }
    bit_rate mean() const;
    double bytes_before(duration time) const;
    duration time_of(double bytes) const;

private:
    struct point {
        duration at{};
        double bytes = 0;
    };
    std::vector<point> points_{{}};
};

struct aggregation {
    uint32_t frames = 1;      // the most in one transmission
    duration longest = 4ms;   // no frame is added once it lasts this long
    duration access_delay{};  // the mean wait before each; it is uniform from zero to twice this

    explicit operator bool() const { return frames > 1 || access_delay > 0s; }
};

class medium {
public:
    // A trace that is new starts now. Without one, `rate` holds.
    void follow(const std::shared_ptr<const rate_trace>& trace, bit_rate rate, instant now);

    // When the next transmission begins, for a frame that is ready at `ready`.
    instant contend(instant ready, duration access_delay, random_source& random);
    void carry(uint32_t bytes);
    instant busy_until() const { return origin_ + trace_->time_of(used_); }

    // Since it was made. What passes in the waits for access counts as taken.
    uint64_t bytes_offered(instant now) const;
    uint64_t bytes_taken() const { return static_cast<uint64_t>(taken_); }

private:
    std::shared_ptr<const rate_trace> trace_;
    bit_rate steady_rate_;  // if trace_ was made from it
    instant origin_;
    double used_ = 0;  // a place in the trace
    double taken_ = 0;
    uint64_t offered_before_ = 0;
};

}  // namespace aceline::emulated
