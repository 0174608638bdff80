// A bump in the wire must fail as a wire does: when one link goes, both neighbours see it and route round.
#pragma once

#include <algorithm>
#include <array>
#include <optional>

#include "base/time.h"

namespace aceline::drivers {

class link_propagation {
public:
    // How long a link that was just switched on may negotiate before it counts as lost. It doubles with
    // each attempt that fails, or two slow links would hold each other down in turn for ever.
    static constexpr duration first_settling_time = 10s;
    static constexpr duration longest_settling_time = 160s;

    // Takes the state of both links, and returns the side whose link is to be held down.
    std::optional<size_t> update(std::array<bool, 2> up, instant now) {
        if (held_ && up[1 - *held_]) {
            switched_on_[*held_] = now;
            negotiating_[*held_] = true;
            negotiating_[1 - *held_] = false;
            held_.reset();
            return held_;
        }
        for (size_t side = 0; side < 2 && !held_; ++side) {
            if (switched_on_[side] == never) {
                switched_on_[side] = now;
            }
            if (up[side]) {
                negotiating_[side] = false;
            } else if (up[1 - side] && !negotiating_[side]) {
                held_ = 1 - side;
            } else if (up[1 - side] && now - switched_on_[side] >= settling_time_) {
                held_ = 1 - side;
                settling_time_ = std::min(2 * settling_time_, longest_settling_time);
            }
        }
        return held_;
    }

private:
    std::optional<size_t> held_;
    std::array<instant, 2> switched_on_{never, never};
    std::array<bool, 2> negotiating_{true, true};
    duration settling_time_ = first_settling_time;
};

}  // namespace aceline::drivers
