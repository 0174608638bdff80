// How one direction of an emulated link behaves. The defaults are a perfect wire.
#pragma once

#include <optional>

#include "aqm/settings.h"
#include "base/rate.h"
#include "drivers/emulated/medium.h"
#include "wire/ip.h"

namespace aceline::emulated {

// Marks that do not depend on a queue. CE goes on any ECT packet; ECT(1) on ECT(0) only.
struct marking {
    uint32_t every = 0;      // a run of marks starts at every nth packet that can be marked
    double probability = 0;  // or at random
    uint32_t burst = 1;      // packets in a run
    wire::ecn_codepoint codepoint = wire::ecn_codepoint::ce;
    bool data_only = true;  // spare TCP packets that have no payload

    explicit operator bool() const { return every != 0 || probability > 0; }
};

enum class option_fault : uint8_t { none, strip, zero, drop };
// `mirror` acts as a server that knows no ECN and copies the SYN's reserved flags into its SYN/ACK.
enum class syn_fault : uint8_t { none, drop, reset, mirror, clear };

// What a bad middlebox does to TCP.
struct middlebox {
    std::optional<wire::ecn_codepoint> set_ecn;  // on every packet; not_ect bleaches
    bool zero_ace = false;                       // on all but SYN and SYN/ACK
    option_fault accecn_option = option_fault::none;
    syn_fault syn_with_ae = syn_fault::none;
    bool drop_ae = false;           // any packet with the AE flag
    bool drop_ect_syn = false;      // SYN and SYN/ACK with any ECN codepoint
    bool drop_ect_control = false;  // other packets without payload, with any ECN codepoint

    friend bool operator==(const middlebox&, const middlebox&) = default;
};

// A tail-drop queue that holds `buffer` of traffic at the link's rate.
inline aqm::settings fifo_queue(duration buffer = 250ms) {
    return {.aqm = aqm::algorithm::named("fifo").value(), .limit = 32768, .buffer = buffer};
}

// A frame meets these in the order: MTU, middlebox, loss, policer, ACK thinning, marking, queue, delay.
struct link_settings {
    bit_rate rate;  // zero: not limited, and no queue
    duration delay{};
    duration jitter{};                   // up to this much more delay, in order
    aqm::settings queue = fifo_queue();  // its own rate is ignored

    bit_rate police;  // a token bucket that drops what exceeds this, without a queue; zero: none
    duration police_burst = 50ms;

    double loss = 0;        // the share of frames lost
    double loss_burst = 1;  // mean length of a run of losses
    double ack_loss = 0;    // further loss of pure ACKs
    double reorder = 0;     // the share of frames that are late by reorder_delay
    duration reorder_delay = 1ms;
    double duplicate = 0;

    // Only the last of this many pure ACKs of a flow passes, or the last within ack_hold.
    uint32_t ack_thinning = 1;
    duration ack_hold = 2ms;

    uint32_t mtu = 0;  // zero: any size passes
    bool icmp = true;  // tell the sender of a packet that is too big
    bool down = false;

    marking mark;
    emulated::middlebox middlebox;

    // A link that is to have either of these must have one from its start, and always a rate.
    std::shared_ptr<const rate_trace> trace;  // `rate` is then its mean
    emulated::aggregation aggregation;

    bool has_medium() const { return trace || aggregation; }
};

}  // namespace aceline::emulated
