#pragma once

#include "base/counters.h"

namespace aceline::ecn {

// Each is counted once for a connection, and `flows` shows it by name. A snapshot holds their positions, so a
// new one goes last.
#define ACELINE_ECN_FALLBACKS(X)                                                                  \
    X(syn_timeout, "SYNs went unanswered, so later ones were without ECT or ECN flags")           \
    X(syn_reset, "a SYN that asked for ECN was reset, but a plain one was accepted")              \
    X(syn_reflected, "the SYN/ACK mirrored the SYN's ECN flags, so ECN is off")                   \
    X(syn_cached, "the SYN offered less, because SYNs that offer more to this host keep failing") \
    X(syn_ack_timeout, "SYN/ACKs went unanswered, so one was sent without ECT or AccECN")         \
    X(plain_handshake, "the handshake also had a SYN or SYN/ACK without ECN: sending Not-ECT")    \
    X(ecn_mangled, "the path changed the IP-ECN field of the handshake: sending Not-ECT")         \
    X(ecn_bleached, "ECT data arrived as Not-ECT: sending Not-ECT")                               \
    X(continuous_ce, "every packet arrived as CE: sending Not-ECT and ignoring marks")            \
    X(ace_zeroed, "the third ACK had a zero ACE: sending Not-ECT and ignoring marks")             \
    X(ace_inconsistent, "CE bytes were reported without CE packets: sending Not-ECT")             \
    X(mark_concealed, "a deliberate CE mark was not reported: sending Not-ECT")                   \
    X(option_absent, "the peer's AccECN option does not arrive: relying on ACE")                  \
    X(option_zeroed, "the peer's AccECN option was zeroed: relying on ACE")                       \
    X(option_lost, "packets with our AccECN option were lost, so it was left out for a while")    \
    X(option_blocked, "they were lost again, so the option is left out for good")                 \
    X(sack_stripped, "duplicate ACKs come without SACK blocks: pure ACKs are Not-ECT")            \
    X(control_lost, "the connection stalled while control packets were ECT: only new data is ECT")
ACELINE_DEFINE_COUNTERS(fallback, ACELINE_ECN_FALLBACKS)

#define ACELINE_ECN_COUNTERS(X)                                                               \
    X(negotiated_off, "handshakes that ended without ECN")                                    \
    X(negotiated_classic, "handshakes that ended with Classic ECN")                           \
    X(negotiated_accecn, "handshakes that ended with AccECN")                                 \
    X(negotiated_accecn_2014, "handshakes that ended with the 2014 design of AccECN")         \
    X(mixed_handshakes, "handshakes reset for asking for both Classic ECN and AccECN")        \
    X(initial_window_reductions, "handshakes that were, or may have been, marked CE")         \
    X(superseded_acks, "ACKs whose feedback was ignored because a newer one had come")        \
    X(assumed_ace_wraps, "ACKs without the option for which ACE was assumed to have wrapped") \
    X(deliberate_marks, "data segments sent as CE to check the peer's feedback")
ACELINE_DEFINE_COUNTERS(counter, ACELINE_ECN_COUNTERS)

}  // namespace aceline::ecn
