#pragma once

#include "base/counters.h"

namespace aceline::net {

#define ACELINE_NET_COUNTERS(X)                                                                      \
    X(solicitations_sent, "ARP requests and neighbour solicitations sent")                           \
    X(solicitations_answered, "ARP requests and neighbour solicitations answered")                   \
    X(neighbours_moved, "Neighbours whose MAC address changed")                                      \
    X(neighbours_failed, "Neighbours that did not answer")                                           \
    X(neighbours_evicted, "Neighbours forgotten or not recorded because the table was full")         \
    X(address_conflicts, "Another host claimed one of our addresses")                                \
    X(pings_answered, "ICMP echo requests answered")                                                 \
    X(icmp_errors_sent, "ICMP errors sent for protocols other than TCP")                             \
    X(drop_unresolved, "Frames whose next hop did not answer, or that found no room to wait for it") \
    X(drop_no_interface, "Frames on a port or VLAN where we have no address")                        \
    X(drop_not_ours, "Packets for an address that is not ours")                                      \
    X(drop_unsupported, "Frames of a protocol or ICMP type that we do not speak")                    \
    X(drop_fragment, "IP fragments for one of our addresses")                                        \
    X(drop_malformed, "ARP, NDP or ICMP that is cut short, invalid or has a wrong checksum")         \
    X(drop_icmp_rate, "Packets left unanswered because of the limit on ICMP")                        \
    X(drop_no_buffer, "ARP, NDP or ICMP not sent because the buffer pool was empty")
ACELINE_DEFINE_COUNTERS(counter, ACELINE_NET_COUNTERS)

}  // namespace aceline::net
