#pragma once

#include <string_view>
#include <vector>

#include "base/time.h"
#include "ecn/policy.h"
#include "wire/flow_key.h"
#include "wire/shim.h"

namespace aceline::tcp {

// A snapshot of one connection, for `flows`, the flow log and the simulator. Its views are of static text.
struct leg_report {
    wire::flow_key key;
    std::string_view state;
    ecn::mode feedback = ecn::mode::off;
    std::string_view congestion;
    std::vector<std::string_view> fallbacks;  // names of the ECN fall-backs taken
    ecn::mark_counts received;
    ecn::mark_counts reported;            // by the peer, about our packets
    uint64_t reported_not_ect_bytes = 0;  // inferred as in RFC 9768 appendix A.4; 0 without the option
    uint64_t bytes_received = 0;          // in order
    uint64_t bytes_acknowledged = 0;
    uint32_t retransmissions = 0;
    duration rtt{};
    duration min_rtt{};
    uint32_t congestion_window = 0;
    uint32_t send_window = 0;
    uint32_t receive_window = 0;
    uint32_t in_flight = 0;
    uint32_t unsent = 0;
    uint32_t mss = 0;  // payload of a full segment
    wire::shim shim;   // of the frames that we send
};

}  // namespace aceline::tcp
