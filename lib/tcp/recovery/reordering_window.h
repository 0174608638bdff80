// How long RACK waits for an overtaken segment before it counts as lost (RFC 8985 section 6.2, step 4).
#pragma once

#include <algorithm>

#include "base/archive.h"
#include "tcp/send/rtt_estimator.h"

namespace aceline::tcp {

class reordering_window {
public:
    void on_reordering() { seen_ = true; }
    // A D-SACK showed that we retransmitted too early.
    void widen() {
        seen_ = true;
        steps_ = static_cast<uint8_t>(std::min(steps_ + 1, 255));
        recoveries_until_reset_ = 16;
    }
    void on_recovery_end() {
        if (recoveries_until_reset_ != 0) {
            --recoveries_until_reset_;
            steps_ = recoveries_until_reset_ == 0 ? uint8_t{1} : steps_;
        }
    }

    // `loss_is_likely`: recovery is under way, or three segments are SACKed. `rack_rtt` is the round trip of
    // the most recently sent segment that was delivered.
    duration length(const rtt_estimator& rtt, duration rack_rtt, bool loss_is_likely) const {
        if (!seen_ && loss_is_likely) {
            return 0s;
        }
        duration window = rtt.minimum() * steps_ / 4;
        if (seen_) {
            // A segment that overtook others by arriving early makes them look late, and lowers the least
            // RTT too.
            const duration early = std::max(rtt.smoothed() - rack_rtt, duration{});
            window = std::max(window, rtt.smoothed() / 8) + early;
        }
        return std::min(window, rtt.smoothed());
    }

    void persist(archive& ar) {
        ar.field(1, seen_);
        ar.field(2, steps_, 1);
        ar.field(3, recoveries_until_reset_);
    }

private:
    bool seen_ = false;
    uint8_t steps_ = 1;  // quarters of the least RTT
    uint8_t recoveries_until_reset_ = 0;
};

}  // namespace aceline::tcp
