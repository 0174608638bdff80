// A bound on what a model-based sender has in flight after a congestion signal. It falls at each signal and
// then grows along CUBIC's curve (RFC 9438), so that flows which follow only those signals keep their share.
// Sizes are in segments.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "base/time.h"

namespace aceline::cc {

class fair_cap {
public:
    bool active() const { return plateau_ != 0; }
    double value() const { return active() ? cap_ : std::numeric_limits<double>::infinity(); }
    // The window that drew the last signal has been passed by far, so the path has changed.
    bool outgrown() const { return cap_ > 1.25 * plateau_ + 1; }
    void lift() { plateau_ = 0; }

    // `increase` is the least growth in a round trip.
    void reduce(double window, double kept, double increase, instant now) {
        plateau_ = static_cast<float>(std::max(window, least));
        cap_ = reno_ = static_cast<float>(std::max(window * kept, least));
        increase_ = static_cast<float>(increase);
        plateau_at_ = now + from_seconds(std::cbrt((plateau_ - cap_) / c));
    }

    void on_delivered(double segments, instant now) {
        if (active()) {
            reno_ += static_cast<float>(increase_ * segments / cap_);
            const double t = to_seconds(now - plateau_at_);
            // The curve runs on time, but as in RFC 9438 section 4.2 the cap grows by half a round at most.
            const double curve = std::min(plateau_ + c * t * t * t, cap_ + segments / 2);
            cap_ = std::max({cap_, reno_, static_cast<float>(curve)});
        }
    }

private:
    static constexpr double c = 0.4;
    static constexpr double least = 2;

    instant plateau_at_{};
    float plateau_ = 0;
    float cap_ = 0;
    float reno_ = 0;
    float increase_ = 0;
};

}  // namespace aceline::cc
