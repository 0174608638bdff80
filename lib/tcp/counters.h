#pragma once

#include "base/counters.h"

namespace aceline::tcp {

#define ACELINE_TCP_COUNTERS(X)                                                                      \
    X(active_opens, "Connections that we dialled")                                                   \
    X(passive_opens, "SYNs that were given a connection")                                            \
    X(established, "Handshakes completed")                                                           \
    X(closed, "Connections that ended, for any reason")                                              \
    X(segments_received, "Wire segments that reached a connection")                                  \
    X(segments_sent, "Wire segments sent by connections")                                            \
    X(bytes_received, "Payload received in order")                                                   \
    X(bytes_acknowledged, "Payload that peers acknowledged")                                         \
    X(bytes_copied, "Payload copied to compact or resegment it")                                     \
    X(out_of_order, "Wire segments that arrived beyond a hole")                                      \
    X(retransmissions, "Wire segments sent again")                                                   \
    X(fast_recoveries, "Losses repaired without a timeout")                                          \
    X(timeouts, "Retransmission timeouts")                                                           \
    X(tail_probes, "Tail loss probes sent")                                                          \
    X(undone_reductions, "Window reductions undone because nothing was lost")                        \
    X(repeated_reductions, "Further reductions in one recovery, because loss went on")               \
    X(classic_queues, "Times that a Prague flow found a Classic ECN queue, and yielded")             \
    X(window_probes, "Zero-window probes sent")                                                      \
    X(keepalives, "Keepalive probes sent")                                                           \
    X(challenge_acks, "ACKs sent in answer to unacceptable segments")                                \
    X(resets_sent, "Resets sent")                                                                    \
    X(resets_received, "Connections reset by the peer")                                              \
    X(resets_withheld, "Answers to segments of no connection that the rate limit held back")         \
    X(timed_out, "Connections ended by a timeout")                                                   \
    X(allocation_failures, "Connections reset, or denied TIME-WAIT, because the heap was exhausted") \
    X(reclaimed, "Stalled connections reset because others lacked buffers")                          \
    X(mtu_reductions, "Segment sizes lowered by ICMP")                                               \
    X(mtu_black_holes, "Segment sizes lowered because full segments vanished")                       \
    X(mtu_increases, "Segment sizes raised by a probe")                                              \
    X(cookies_sent, "SYN cookies sent")                                                              \
    X(cookies_accepted, "Connections made from a SYN cookie")                                        \
    X(time_wait_reused, "TIME-WAIT records ended by a new connection")                               \
    X(time_wait_overflows, "TIME-WAIT records forgotten early, at the limit")                        \
    X(drop_duplicate, "Segments that held only what had been received")                              \
    X(drop_out_of_window, "Segments outside the receive window")                                     \
    X(drop_old_timestamp, "Segments rejected by PAWS")                                               \
    X(drop_bad_ack, "Segments with no ACK, or one for data never sent or long acknowledged")         \
    X(drop_bad_reset, "Resets with the wrong sequence number")                                       \
    X(drop_unexpected_syn, "SYNs on an open connection")                                             \
    X(drop_syn_held, "Segments for a connection whose SYN awaits the server's answer")               \
    X(drop_closed, "Segments for a connection that has just closed or is in TIME-WAIT")              \
    X(drop_ahead_of_cookie, "Segments that overtook the one that returns a SYN cookie")              \
    X(drop_no_connection, "Segments of no connection")                                               \
    X(drop_no_buffers, "Data refused because connections hold all the buffers they may")             \
    X(drop_out_of_order_limit, "Out-of-order data refused at the connection's limit")                \
    X(drop_bad_icmp, "ICMP errors that quote nothing in flight")
ACELINE_DEFINE_COUNTERS(counter, ACELINE_TCP_COUNTERS)

}  // namespace aceline::tcp
