#pragma once

#include "base/random.h"
#include "drivers/emulated/settings.h"

namespace aceline::emulated {

// Follows a marking pattern over a stream of packets.
class marker {
public:
    // Whether the next packet, which has the codepoint `was`, is to get `pattern.codepoint`.
    bool marks(const marking& pattern, wire::ecn_codepoint was, random_source& random) {
        using enum wire::ecn_codepoint;
        if (was != ect0 && (was != ect1 || pattern.codepoint != ce)) {
            return false;
        }
        if (pattern.every != 0 && ++since_run_ >= pattern.every) {
            since_run_ = 0;
            run_left_ = pattern.burst;
        } else if (pattern.probability > 0 && random.chance(pattern.probability)) {
            run_left_ = pattern.burst;
        }
        if (run_left_ == 0) {
            return false;
        }
        --run_left_;
        return true;
    }

private:
    uint32_t since_run_ = 0;
    uint32_t run_left_ = 0;
};

}  // namespace aceline::emulated
