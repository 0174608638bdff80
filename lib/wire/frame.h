// The link-layer and IP headers of a frame. They are parsed once, and passed along with the frame.
#pragma once

#include "wire/ethernet.h"
#include "wire/ip.h"

namespace aceline::wire {

struct frame_headers {
    ethernet_header ethernet;
    ip_header ip;  // valid only if is_ip()
    parse_status status = parse_status::ok;

    bool is_ip() const { return status == parse_status::ok && ethernet.carries_ip(); }
    bool is_tcp() const { return is_ip() && ip.protocol == ip_protocol::tcp; }
    bool is_icmp() const {
        return is_ip() && (ip.protocol == ip_protocol::icmp || ip.protocol == ip_protocol::icmpv6);
    }
    uint32_t ip_offset() const { return ethernet.length(); }
    uint32_t transport_offset() const { return ip_offset() + ip.header_length; }
};

inline void parse_frame(bytes frame, frame_headers& headers) {
    headers.status = parse_ethernet(frame, headers.ethernet);
    if (headers.is_ip()) [[likely]] {
        headers.status = parse_ip(headers.ethernet.type, frame.subspan(headers.ip_offset()), headers.ip);
    }
}

inline frame_headers parse_frame(bytes frame) {
    frame_headers headers;
    parse_frame(frame, headers);
    return headers;
}

}  // namespace aceline::wire
