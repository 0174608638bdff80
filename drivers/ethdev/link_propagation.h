// A bump in the wire must fail as a wire does: when one link goes, both neighbours see it and route round.
#pragma once

#include <array>
#include <optional>

#include "base/time.h"

namespace aceline::drivers {

class link_propagation {
public:
    // How long a link that was just switched on may negotiate before it counts as lost.
    static constexpr duration settling_time = 10s;

    // Takes the state of both links, and returns the side whose link is to be held down.
    std::optional<size_t> update(std::array<bool, 2> up, instant now) {
        if (held_ && up[1 - *held_]) {
            switched_on_[*held_] = now;
            held_.reset();
            return held_;
        }
        for (size_t side = 0; side < 2 && !held_; ++side) {
            if (switched_on_[side] == never) {
                switched_on_[side] = now;
            }
            if (up[side]) {
                switched_on_[side] = now - settling_time;
            } else if (now - switched_on_[side] >= settling_time && up[1 - side]) {
                held_ = 1 - side;
            }
        }
        return held_;
    }

private:
    std::optional<size_t> held_;
    std::array<instant, 2> switched_on_{never, never};
};

}  // namespace aceline::drivers
