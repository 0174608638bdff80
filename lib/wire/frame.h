// The link-layer and IP headers of a frame. They are parsed once, and passed along with the frame.
#pragma once

#include "wire/ethernet.h"
#include "wire/ip.h"
#include "wire/shim.h"

namespace aceline::wire {

struct frame_headers {
    ethernet_header ethernet;
    ip_header ip;  // valid only if is_ip()
    parse_status status = parse_status::ok;
    wire::shim shim;  // only look_inside() finds one

    bool is_ip() const { return status == parse_status::ok && (ethernet.carries_ip() || shim); }
    bool is_tcp() const { return is_ip() && ip.protocol == ip_protocol::tcp; }
    bool is_icmp() const {
        return is_ip() && (ip.protocol == ip_protocol::icmp || ip.protocol == ip_protocol::icmpv6);
    }
    uint32_t ip_offset() const { return ethernet.length() + shim.size; }
    uint32_t transport_offset() const { return ip_offset() + ip.header_length; }
};

inline void parse_frame(bytes frame, frame_headers& headers) {
    headers.status = parse_ethernet(frame, headers.ethernet);
    headers.shim.size = 0;
    if (headers.is_ip()) [[likely]] {
        headers.status =
            parse_ip(headers.ethernet.type, frame.subspan(headers.ethernet.length()), headers.ip);
    }
}

// Goes on into PPPoE or MPLS, for a parsed frame in transit that is `length` bytes long. True if IP is there.
inline bool look_inside(bytes frame, uint32_t length, frame_headers& headers) {
    if (headers.ethernet.carries_ip() || headers.status != parse_status::ok) [[likely]] {
        return false;
    }
    headers.shim = find_shim(frame, length, headers.ethernet);
    if (const bytes packet = frame.subspan(headers.ip_offset());
        headers.shim && parse_ip(ether_type_of(packet.data()), packet, headers.ip) != parse_status::ok) {
        headers.shim.size = 0;
    }
    return headers.is_ip();
}

// For a frame whose IP packet has been cut or put together, so that it now ends at `end`.
inline void fix_link_length(uint8_t* frame, const frame_headers& headers, uint32_t end) {
    if (headers.shim.is_pppoe()) {
        set_pppoe_length(frame, headers.ethernet.length(), end);
    }
}

inline frame_headers parse_frame(bytes frame) {
    frame_headers headers;
    parse_frame(frame, headers);
    return headers;
}

}  // namespace aceline::wire
