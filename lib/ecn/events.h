// What TCP and the feedback schemes tell each other.
#pragma once

#include "base/time.h"
#include "wire/tcp.h"

namespace aceline::ecn {

// What the congestion control asks of feedback.
struct sender_traits {
    bool l4s = false;         // send ECT(1), if AccECN is negotiated
    bool dctcp_echo = false;  // on a Classic leg, echo each mark as RFC 8257 section 3.2 says
};

// A `plain_ack` is a challenge ACK or the answer to a probe. Its loss would go unnoticed, so it is Not-ECT
// and has the AccECN option only if a counter has changed.
enum class packet_kind : uint8_t {
    syn,
    syn_ack,
    pure_ack,
    plain_ack,
    probe,
    keepalive,
    data,
    retransmission,
    fin,
    reset
};

// A segment about to be sent, or several that will have the same header.
struct departure {
    packet_kind kind = packet_kind::pure_ack;  // `fin` has no payload; data that carries a FIN is `data`
    uint32_t segments = 1;
    uint32_t bytes = 0;    // of payload, in all
    uint32_t largest = 0;  // payload of the largest segment
    // The most that header.options.length() may be afterwards: less than 40 beside a large payload.
    uint32_t option_space = wire::tcp_option_space;
    duration smoothed_rtt{};
};

// What TCP learnt from an acceptable ACK, before it asks about marks.
struct ack_facts {
    uint32_t delivered_bytes = 0;     // payload newly acknowledged or SACKed
    uint32_t delivered_segments = 0;  // likewise, in wire segments
    uint32_t announced_segments = 0;  // those of them that have had a duplicate ACK of their own
    uint32_t mss = 0;
    bool advances = false;        // the cumulative ACK moved, or something new was SACKed
    bool old = false;             // the cumulative ACK is behind an earlier one
    int8_t timestamp_step = 0;    // the sign of TSval minus the newest seen before; 0 without timestamps
    bool later_sequence = false;  // its sequence number shows that it was sent after the segment before
    bool has_payload = false;
    bool after_both_fins = false;  // we had the peer's FIN already, and this acknowledges ours
    bool duplicate_sack = false;
    bool round_start = false;
    bool bare_duplicate = false;  // a duplicate ACK as RFC 5681 defines it, without a SACK block

    // Delivered segments whose marks cannot have been reported by an earlier ACK.
    uint32_t fresh_segments() const { return delivered_segments - announced_segments; }
};

// What an ACK reported that is new, and that the congestion control must answer.
struct news {
    uint32_t ce_packets = 0;
    uint32_t ce_bytes = 0;
    uint32_t sce_bytes = 0;
};

struct handshake_news {
    bool initial_window_of_one = false;  // our SYN or SYN/ACK was marked CE, or may have been
    bool must_reset = false;
};

}  // namespace aceline::ecn
