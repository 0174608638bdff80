// IPv4 and IPv6 headers, as one value.
#pragma once

#include "wire/address.h"
#include "wire/checksum.h"
#include "wire/ethernet.h"
#include "wire/parse_status.h"

namespace aceline::wire {

// The IP-ECN field (RFC 3168 section 5). SCE reuses ect1.
enum class ecn_codepoint : uint8_t { not_ect = 0, ect1 = 1, ect0 = 2, ce = 3 };

namespace ip_protocol {
inline constexpr uint8_t icmp = 1;
inline constexpr uint8_t tcp = 6;
inline constexpr uint8_t udp = 17;
inline constexpr uint8_t icmpv6 = 58;
}  // namespace ip_protocol

inline constexpr uint32_t ipv4_header_length = 20;
inline constexpr uint32_t ipv6_header_length = 40;
inline constexpr uint32_t ipv4_checksum_offset = 10;
inline constexpr uint32_t ipv4_fragmentation_offset = 6;
inline constexpr uint16_t ipv4_dont_fragment = 0x4000;
inline constexpr uint16_t ipv4_fragment_bits = 0x3fff;  // MF and the offset
inline constexpr uint32_t ipv6_flow_label_bits = 0xfffff;

struct ip_header {
    ip_address source;
    ip_address destination;
    uint16_t header_length = 0;  // with options or extension headers
    uint16_t payload_length = 0;
    uint8_t protocol = 0;  // after any extension headers
    uint8_t dscp = 0;
    ecn_codepoint ecn = ecn_codepoint::not_ect;
    uint8_t hop_limit = 64;
    bool fragment = false;        // any fragment, the first included
    bool later_fragment = false;  // so no transport header follows
    bool may_fragment = false;    // IPv4 without DF; ignored when writing
    uint32_t flow_label = 0;      // IPv6
};

constexpr uint32_t ip_header_length_for(const ip_address& address) {
    return address.is_v4() ? ipv4_header_length : ipv6_header_length;
}

constexpr uint16_t ether_type_for(const ip_address& address) {
    return address.is_v4() ? ether_type::ipv4 : ether_type::ipv6;
}

// By the version in a packet's header.
inline uint16_t ether_type_of(const uint8_t* packet) {
    return packet[0] >> 4 == 4 ? ether_type::ipv4 : ether_type::ipv6;
}

// The parsers need only the header in `packet`, so that they serve for short captures and for what ICMP
// quotes. The caller compares the lengths with its frame, and verifies the checksum.
inline parse_status parse_ipv4(bytes packet, ip_header& header) {
    if (packet.size() < ipv4_header_length) {
        return parse_status::drop_short_ip;
    }
    if (packet[0] >> 4 != 4) {
        return parse_status::drop_bad_ip_version;
    }
    const auto header_length = static_cast<uint16_t>((packet[0] & 0xf) * 4);
    const uint16_t total_length = load16(&packet[2]);
    if (header_length < ipv4_header_length || total_length < header_length) {
        return parse_status::drop_bad_ip_length;
    }
    const uint16_t fragmentation = load16(&packet[6]);
    header.source = ip_address::load_v4(&packet[12]);
    header.destination = ip_address::load_v4(&packet[16]);
    header.header_length = header_length;
    header.payload_length = static_cast<uint16_t>(total_length - header_length);
    header.protocol = packet[9];
    header.dscp = packet[1] >> 2;
    header.ecn = static_cast<ecn_codepoint>(packet[1] & 3);
    header.hop_limit = packet[8];
    header.may_fragment = (fragmentation & ipv4_dont_fragment) == 0;
    header.flow_label = 0;
    header.fragment = (fragmentation & ipv4_fragment_bits) != 0;
    header.later_fragment = (fragmentation & 0x1fff) != 0;
    return packet.size() < header_length ? parse_status::drop_short_ip : parse_status::ok;
}

parse_status parse_ipv6(bytes packet, ip_header& header);

// Where a fragment belongs in its datagram (RFC 791 section 3.2, RFC 8200 section 4.5).
struct fragment_position {
    uint32_t id = 0;
    uint32_t offset = 0;
    uint32_t length = 0;
    bool last = false;
    uint32_t field_at = 0;  // in the packet: the 16 bits that hold the offset and "more fragments"
    uint32_t data_at = 0;   // in the packet
};

// `header` was parsed from `packet`, and is that of a fragment.
fragment_position position_of(bytes packet, const ip_header& header);

// `type` is the EtherType, which must be IPv4 or IPv6.
inline parse_status parse_ip(uint16_t type, bytes packet, ip_header& header) {
    return type == ether_type::ipv4 ? parse_ipv4(packet, header) : parse_ipv6(packet, header);
}

inline bool ipv4_checksum_valid(const uint8_t* packet, uint32_t header_length) {
    checksum sum;
    sum.add_header(packet, header_length);
    return sum.valid();
}

inline void set_ipv4_checksum(uint8_t* packet, uint32_t header_length = ipv4_header_length) {
    store16(packet + ipv4_checksum_offset, 0);
    checksum sum;
    sum.add_header(packet, header_length);
    store_raw(packet + ipv4_checksum_offset, sum.field());
}

// Writes a header with no options. IPv4 gets DF, and so identification 0 (RFC 6864), and a zero checksum
// field.
inline void write_ip_without_checksum(uint8_t* to, const ip_header& header) {
    const uint32_t traffic_class = uint32_t{header.dscp} << 2 | static_cast<uint32_t>(header.ecn);
    if (header.source.is_v4()) {
        store32(to, 0x45000000 | traffic_class << 16 | (ipv4_header_length + header.payload_length));
        store32(to + 4, ipv4_dont_fragment);
        store32(to + 8, uint32_t{header.hop_limit} << 24 | uint32_t{header.protocol} << 16);
        header.source.store_v4(to + 12);
        header.destination.store_v4(to + 16);
    } else {
        store32(to, 0x60000000 | traffic_class << 20 | header.flow_label);
        store32(to + 4,
                uint32_t{header.payload_length} << 16 | uint32_t{header.protocol} << 8 | header.hop_limit);
        header.source.store_v6(to + 8);
        header.destination.store_v6(to + 24);
    }
}

inline void write_ip(uint8_t* to, const ip_header& header) {
    write_ip_without_checksum(to, header);
    if (header.source.is_v4()) {
        set_ipv4_checksum(to);
    }
}

// The DSCP and ECN byte of a packet of either version.
inline uint8_t traffic_class_of(const uint8_t* packet) {
    return packet[0] >> 4 == 4 ? packet[1] : static_cast<uint8_t>(load16(packet) >> 4);
}

// `keep_checksum_valid` is false when the NIC is to fill in the IPv4 checksum.
inline void set_traffic_class(uint8_t* packet, uint8_t traffic_class, bool keep_checksum_valid = true) {
    if (packet[0] >> 4 != 4) {
        store16(packet, (load16(packet) & 0xf00fU) | uint32_t{traffic_class} << 4);
        return;
    }
    const auto before = load_raw<uint16_t>(packet);
    packet[1] = traffic_class;
    if (keep_checksum_valid) {
        patch_checksum(packet + ipv4_checksum_offset, before, load_raw<uint16_t>(packet));
    }
}

}  // namespace aceline::wire
