// Tells a link's own random loss from loss that our rate causes. It learns the first from rounds in which we
// neither probed nor saw a queue, and sums whatever exceeds it (a CUSUM test). Sizes are in segments.
#pragma once

#include <algorithm>

namespace aceline::cc {

class loss_watch {
public:
    // The link loses segments without any queue, so that one more loss says nothing.
    bool link_is_lossy() const { return quiet_lost_ >= 1.5F; }
    // More was lost than chance explains, for a sender with this much in flight.
    bool in_excess(double in_flight) const { return excess_ > 3 + 0.02 * in_flight + 100 * baseline(); }
    void forgive() { excess_ = 0; }

    void on_delivered(double segments) {
        round_delivered_ += static_cast<float>(segments);
        excess_ = static_cast<float>(std::max(excess_ - allowance() * segments, 0.0));
    }
    void on_lost(double segments, bool with_queue) {
        round_lost_ += with_queue ? 0 : static_cast<float>(segments);
        excess_ += static_cast<float>(segments);
    }

    // One bad round, as when a policer's bucket runs dry, can raise the baseline only a little.
    void on_round(bool probed) {
        if (!probed) {
            const float kept = std::max(1 - round_delivered_ / memory, 0.875F);
            const auto most = static_cast<float>(1 + (allowance() + 0.01) * round_delivered_);
            quiet_lost_ = quiet_lost_ * kept + std::min(round_lost_, most);
            quiet_delivered_ = quiet_delivered_ * kept + round_delivered_;
        }
        round_lost_ = round_delivered_ = 0;
    }

private:
    static constexpr float memory = 4000;
    static constexpr float highest_baseline = 0.15F;

    double baseline() const { return std::min(quiet_lost_ / quiet_delivered_, highest_baseline); }
    double allowance() const { return 0.01 + 1.25 * baseline(); }

    float quiet_lost_ = 0;
    float quiet_delivered_ = 100;
    float round_lost_ = 0;
    float round_delivered_ = 0;
    float excess_ = 0;
};

}  // namespace aceline::cc
