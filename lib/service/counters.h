#pragma once

#include "base/counters.h"

namespace aceline::service {

#define ACELINE_SERVICE_COUNTERS(X)                                                                        \
    X(flows_opened, "Flows begun")                                                                         \
    X(flows_finished, "Flows that ended with a FIN each way")                                              \
    X(flows_failed, "Flows that ended in any other way")                                                   \
    X(displaced, "Idle flows reset at the limit on flows, for a client that had far fewer")                \
    X(refused_no_listener, "SYNs for a port that no service listens on")                                   \
    X(refused_draining, "Clients refused while draining")                                                  \
    X(refused_table_full, "Clients refused at the limit on flows")                                         \
    X(refused_no_memory, "Clients refused because buffers or memory were short")                           \
    X(refused_no_server, "Clients refused because every server of the pool was down")                      \
    X(allocation_failures, "Flows, health checks and orphans given up because the heap was exhausted")     \
    X(dial_failures, "Attempts that a server refused or did not answer")                                   \
    X(dial_retries, "Attempts repeated on another server")                                                 \
    X(dial_no_route, "Attempts not made for lack of a route or source address")                            \
    X(dial_no_port, "Attempts not made for lack of a free source port")                                    \
    X(health_checks, "Health checks made")                                                                 \
    X(health_checks_failed, "Health checks that failed")                                                   \
    X(http_requests, "Requests answered by the http service")                                              \
    X(split, "Inline flows that were split")                                                               \
    X(bridged_not_intercepted, "SYNs bridged because the rules exclude them")                              \
    X(bridged_authenticated, "SYNs bridged because they carry TCP-MD5 or TCP-AO")                          \
    X(bridged_draining, "SYNs bridged while draining")                                                     \
    X(bridged_table_full, "SYNs bridged at the limit on flows")                                            \
    X(bridged_no_memory, "SYNs bridged because buffers or memory were short")                              \
    X(bridged_half_open, "SYNs bridged at the limit on half-open flows, where a cookie is not possible")   \
    X(bridged_record_full, "SYNs bridged because the record of split flows was full")                      \
    X(bridged_tuple_in_use, "SYNs bridged because another connection has their addresses and ports")       \
    X(bridged_repeated_syn, "SYNs bridged because their first copy was")                                   \
    X(bridged_one_way, "Flows bridged because the server's answer went round us")                          \
    X(bridged_midstream, "Segments bridged that the rules cover, of flows older than us or not split")     \
    X(icmp_relayed, "ICMP errors passed to a client whose SYN was waiting")                                \
    X(orphans_probed, "Probes sent to the ends of split flows that we no longer know")                     \
    X(drop_orphaned, "Segments of split flows that we no longer know, answered with a reset")              \
    X(bridged_not_plain_tcp, "SYNs bridged because they join an MPTCP connection or have IP options")      \
    X(keepalives_relayed, "Keepalives and window probes of one end that we put to the other")              \
    X(next_hops_changed, "Legs of split flows that turned to another MAC address")                         \
    X(idle_evicted, "Idle split flows that were reset to make room for new flows")                         \
    X(drop_syn_too_early, "SYNs dropped while the last flow on their ports was still delivering its data") \
    X(drop_reset_of_cookie, "A server's resets in answer to segments that overtook a SYN cookie's ACK")    \
    X(drop_half_open, "SYNs dropped at the limit on half-open flows, with cookies off")
ACELINE_DEFINE_COUNTERS(counter, ACELINE_SERVICE_COUNTERS)

}  // namespace aceline::service
