#pragma once

#include <vector>

#include "base/rate.h"

namespace aceline::pipeline {

// Decides which control frames may pass ahead of a port's queue. Anybody can send such frames, so together
// they get a twentieth of the port's rate, and those of one session an eighth of that. The rest wait in the
// queue.
class control_lane {
public:
    // A port without a rate may still have a queue for each subscriber.
    explicit control_lane(bit_rate port)
        : all_{std::max<uint64_t>((port ? port : megabits(200)).bits_per_second / 20, shares)},
          each_{all_.bits_per_second / shares} {}

    bool admits(uint32_t session_hash, uint32_t bytes, instant now) {
        instant& session = sessions_[session_hash % sessions_.size()];
        const instant horizon = now + std::max<duration>(each_.time_for(least_burst), 100ms);
        if (session > horizon || paid_until_ > horizon) {
            return false;
        }
        session = std::max(session, now) + each_.time_for(bytes);
        paid_until_ = std::max(paid_until_, now) + all_.time_for(bytes);
        return true;
    }

private:
    static constexpr uint64_t shares = 8;
    static constexpr uint64_t least_burst = 2048;  // bytes: all that a session needs to come up

    bit_rate all_;
    bit_rate each_;
    instant paid_until_{};
    std::vector<instant> sessions_ = std::vector<instant>(1024);
};

}  // namespace aceline::pipeline
