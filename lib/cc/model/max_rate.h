// The highest delivery rate of this probing cycle and the last: BBR.max_bw (draft-ietf-ccwg-bbr
// section 5.5.5).
#pragma once

#include <algorithm>

namespace aceline::cc {

class max_rate {
public:
    double value() const { return std::max(this_cycle_, last_cycle_); }

    // A sample that the application limited can only prove the estimate too low.
    void add(double rate, bool app_limited) {
        if (!app_limited || rate >= value()) {
            this_cycle_ = std::max(this_cycle_, static_cast<float>(rate));
        }
    }
    // A cycle without samples does not age the estimate.
    void next_cycle() {
        if (this_cycle_ != 0) {
            last_cycle_ = this_cycle_;
            this_cycle_ = 0;
        }
    }
    void reset_to(double rate) {
        last_cycle_ = static_cast<float>(rate);
        this_cycle_ = 0;
    }

private:
    float this_cycle_ = 0;
    float last_cycle_ = 0;
};

}  // namespace aceline::cc
