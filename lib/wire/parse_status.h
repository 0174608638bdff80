#pragma once

#include "base/counters.h"

namespace aceline::wire {

#define ACELINE_PARSE_STATUSES(X)                                                            \
    X(ok, "Frames that parsed")                                                              \
    X(drop_short_ethernet, "Frames shorter than their Ethernet header")                      \
    X(drop_short_ip, "Frames shorter than their IP header or IP length")                     \
    X(drop_bad_ip_version, "IP version differs from the EtherType")                          \
    X(drop_bad_ip_length, "IP header length or total length is impossible")                  \
    X(drop_bad_ip_checksum, "IPv4 header checksum is wrong")                                 \
    X(drop_bad_ip_extension, "IPv6 extension headers overrun the packet or source-route it") \
    X(drop_bad_ip_source, "Source address is multicast, broadcast or the destination")       \
    X(drop_short_tcp, "Packets shorter than their TCP header")                               \
    X(drop_bad_tcp_offset, "TCP data offset is below five words")                            \
    X(drop_bad_tcp_option, "A TCP option has an impossible length")                          \
    X(drop_bad_tcp_checksum, "TCP checksum is wrong")
ACELINE_DEFINE_COUNTERS(parse_status, ACELINE_PARSE_STATUSES)

}  // namespace aceline::wire
