// A NIC that was reset, or has hung, may keep its link up. These two notice it.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "base/time.h"

namespace aceline::drivers {

// Hears the events after which a driver passes no traffic until the device is opened again.
class device_events {
public:
    explicit device_events(std::vector<uint16_t> ports);
    device_events(const device_events&) = delete;
    device_events& operator=(const device_events&) = delete;
    ~device_events();

    // What has happened, or null.
    const char* failure() const { return failure_; }

private:
    std::vector<uint16_t> ports_;
    std::atomic<const char*> failure_ = nullptr;  // set on DPDK's interrupt thread
};

// Follows one transmit queue.
class stall_watch {
public:
    // Takes the queue's counts of calls that sent something and of those that were refused. Returns for how
    // long it has been offered frames and has taken none.
    duration update(uint64_t sends, uint64_t refusals, instant now) {
        constexpr duration gave_up = 1s;  // a worker with frames to send tries far more often
        if (sends != sends_ || (refusals == refusals_ && now - last_refusal_ > gave_up)) {
            since_ = never;
        } else if (refusals != refusals_) {
            since_ = std::min(since_, now);
            last_refusal_ = now;
        }
        sends_ = sends;
        refusals_ = refusals;
        return since_ == never ? duration{} : last_refusal_ - since_;
    }

private:
    uint64_t sends_ = 0;
    uint64_t refusals_ = 0;
    instant since_ = never;
    instant last_refusal_{};
};

}  // namespace aceline::drivers
