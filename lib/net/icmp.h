// Reading and writing ICMP and ICMPv6.
#pragma once

#include <optional>

#include "base/seq32.h"
#include "packet/pool.h"
#include "wire/flow_key.h"
#include "wire/frame.h"

namespace aceline::net {

// An ICMP or ICMPv6 error that quotes a TCP segment. `key` is that of the connection that sent the segment,
// in the zone where the error arrived.
struct tcp_error {
    enum class kind : uint8_t { too_big, refused, unreachable };
    kind what = kind::unreachable;
    wire::flow_key key;
    seq32 seq;
    uint32_t mtu = 0;
};

// Empty unless the frame is such an error with a good checksum.
std::optional<tcp_error> parse_tcp_error(uint16_t port, const rte_mbuf& frame,
                                         const wire::frame_headers& headers);

inline constexpr size_t icmp_header_length = 8;

// An IP packet that lies whole in one mbuf.
struct datagram {
    wire::ethernet_header ethernet;
    wire::ip_header ip;
    wire::bytes packet;  // from the IP header on

    wire::bytes payload() const { return packet.subspan(ip.header_length); }
    bool is_icmp() const {
        return ip.protocol == (ip.source.is_v4() ? wire::ip_protocol::icmp : wire::ip_protocol::icmpv6);
    }
    bool icmp_is_valid() const;
    bool is_ping() const;
};

// Empty unless the frame holds a whole IP packet with a valid header.
std::optional<datagram> datagram_in(wire::bytes frame, const wire::frame_headers& headers);
inline std::optional<datagram> parse_datagram(wire::bytes frame) {
    return datagram_in(frame, wire::parse_frame(frame));
}

struct icmp_message {
    wire::ethernet_header ethernet;  // its type is filled in
    wire::ip_address source;
    wire::ip_address destination;
    uint8_t hop_limit = 64;
    uint8_t dscp = 0;
    bool router_alert = false;  // RFC 2711; IPv6 only
    uint8_t type = 0;
    uint8_t code = 0;
    uint32_t parameter = 0;  // the header's second word
    wire::bytes body;
};

// The body of either result points into the datagram, which must outlive it.
icmp_message ping_reply(const datagram& request);
// "Port unreachable" for UDP; for the rest, that the protocol is unknown.
icmp_message rejection_of(const datagram& unwanted);

// Null if the pool is empty, or its buffers too small.
packet::buffer build(const icmp_message& message, packet::pool& buffers);

}  // namespace aceline::net
