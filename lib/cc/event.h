#pragma once

#include <cstdint>

#include "base/time.h"

namespace aceline::cc {

// All that one ACK tells a congestion control.
struct ack_event {
    instant now;
    duration rtt{};  // this ACK's sample, or zero
    duration smoothed_rtt{};
    duration min_rtt{};
    uint32_t delivered_bytes = 0;  // newly acknowledged or SACKed
    uint32_t ce_packets = 0;       // newly reported; with Classic ECN, 1 for each ACK with ECE
    uint32_t ce_bytes = 0;         // exact or estimated; 0 if only control packets were marked
    uint32_t sce_bytes = 0;        // only on a leg that uses SCE
    uint32_t in_flight = 0;        // after this ACK
    bool round_start = false;      // all that was in flight at the previous round_start is now delivered
    bool window_limited = false;   // the sender used its window in this round or the last
    bool recovering = false;  // in fast recovery, where PRR decides what is sent and the window must not grow
    bool may_reduce = false;  // no reduction was made for the window of data this ACK belongs to
};

}  // namespace aceline::cc
