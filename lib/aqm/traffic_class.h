// Finding and rewriting the DSCP and ECN byte of any Ethernet frame.
#pragma once

#include "packet/buffer.h"
#include "wire/ip.h"
#include "wire/shim.h"

namespace aceline::aqm {

// 0 unless the frame has a whole IP header of the version that its EtherType names, or one inside PPPoE or
// MPLS.
inline uint8_t ip_offset_of(const rte_mbuf& frame) {
    const wire::bytes bytes = packet::first_bytes(frame);
    constexpr uint32_t untagged = wire::ethernet_header::untagged_length;
    if (bytes.size() >= untagged + wire::ipv4_header_length && wire::load24(&bytes[12]) == 0x080045)
        [[likely]] {
        return untagged;
    }
    wire::ethernet_header ethernet;
    if (wire::parse_ethernet(bytes, ethernet) != wire::parse_status::ok) {
        return 0;
    }
    const uint32_t offset = ethernet.length();
    if (!ethernet.carries_ip()) {
        const wire::shim shim = wire::find_shim(bytes, frame.pkt_len, ethernet);
        return shim ? static_cast<uint8_t>(offset + shim.size) : 0;
    }
    const bool v4 = ethernet.type == wire::ether_type::ipv4;
    const bool whole = bytes.size() >= offset + (v4 ? wire::ipv4_header_length : wire::ipv6_header_length);
    return whole && bytes[offset] >> 4 == (v4 ? 4 : 6) ? static_cast<uint8_t>(offset) : 0;
}

inline void rewrite_traffic_class(rte_mbuf& frame, uint8_t ip_offset, uint32_t keep, uint32_t set) {
    uint8_t* ip = packet::data_of(frame) + ip_offset;
    wire::set_traffic_class(ip, static_cast<uint8_t>((wire::traffic_class_of(ip) & keep) | set),
                            (frame.ol_flags & RTE_MBUF_F_TX_IP_CKSUM) == 0);
}

// SCE section 6.2: 000011, 000111 and 001011.
constexpr bool has_sce_dscp(uint8_t traffic_class) {
    return (traffic_class & 0xcc) == 0x0c && traffic_class >> 4 != 3;
}

// For frames that cross an SCE boundary, either way. True if there was an SCE DSCP to clear.
inline bool bleach_sce_dscp(rte_mbuf& frame) {
    const uint8_t offset = ip_offset_of(frame);
    if (offset == 0 || !has_sce_dscp(wire::traffic_class_of(packet::data_of(frame) + offset))) {
        return false;
    }
    rewrite_traffic_class(frame, offset, 0x03, 0);
    return true;
}

}  // namespace aceline::aqm
