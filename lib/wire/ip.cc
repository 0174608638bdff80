#include "wire/ip.h"

namespace aceline::wire {
namespace {

enum extension : uint8_t { hop_by_hop = 0, routing = 43, fragment = 44, destination_options = 60 };

bool is_extension(uint8_t protocol) {
    return protocol == hop_by_hop || protocol == routing || protocol == fragment ||
           protocol == destination_options;
}

// RFC 8200 section 4.
parse_status skip_extensions(bytes packet, ip_header& header) {
    while (is_extension(header.protocol) && !header.later_fragment) {
        const bytes rest = packet.subspan(header.header_length);
        if (rest.size() < 8) {
            return parse_status::drop_bad_ip_extension;
        }
        const size_t length = header.protocol == fragment ? 8 : (size_t{rest[1]} + 1) * 8;
        const bool routed_onwards = header.protocol == routing && rest[3] != 0;
        if (length > rest.size() || length > header.payload_length || routed_onwards ||
            header.header_length + length > UINT16_MAX) {
            return parse_status::drop_bad_ip_extension;
        }
        if (header.protocol == fragment) {
            header.fragment = header.fragment || (load16(&rest[2]) & 0xfff9) != 0;
            header.later_fragment = (load16(&rest[2]) & 0xfff8) != 0;
        }
        header.protocol = rest[0];
        header.header_length = static_cast<uint16_t>(header.header_length + length);
        header.payload_length = static_cast<uint16_t>(header.payload_length - length);
    }
    return parse_status::ok;
}

}  // namespace

parse_status parse_ipv6(bytes packet, ip_header& header) {
    if (packet.size() < ipv6_header_length) {
        return parse_status::drop_short_ip;
    }
    if (packet[0] >> 4 != 6) {
        return parse_status::drop_bad_ip_version;
    }
    const uint8_t traffic_class = traffic_class_of(packet.data());
    header.source = ip_address::load_v6(&packet[8]);
    header.destination = ip_address::load_v6(&packet[24]);
    header.header_length = ipv6_header_length;
    header.payload_length = load16(&packet[4]);
    header.protocol = packet[6];
    header.dscp = traffic_class >> 2;
    header.ecn = static_cast<ecn_codepoint>(traffic_class & 3);
    header.hop_limit = packet[7];
    header.may_fragment = false;
    header.flow_label = load32(packet.data()) & ipv6_flow_label_bits;
    header.fragment = false;
    header.later_fragment = false;
    // A mapped address on the wire would pass for an IPv4 flow.
    if (header.source.is_v4() || header.destination.is_v4()) {
        return parse_status::drop_bad_ip_version;
    }
    return skip_extensions(packet, header);
}

fragment_position position_of(bytes packet, const ip_header& header) {
    if (header.source.is_v4()) {
        const uint32_t field = load16(&packet[ipv4_fragmentation_offset]);
        return {.id = load16(&packet[4]),
                .offset = (field & 0x1fff) * 8,
                .length = header.payload_length,
                .last = (field & 0x2000) == 0,
                .field_at = ipv4_fragmentation_offset,
                .data_at = header.header_length};
    }
    uint32_t at = ipv6_header_length;
    for (uint8_t kind = packet[6]; kind != fragment || (load16(&packet[at + 2]) & 0xfff9) == 0;) {
        const uint32_t length = kind == fragment ? 8 : (uint32_t{packet[at + 1]} + 1) * 8;
        kind = packet[at];
        at += length;
    }
    const uint32_t field = load16(&packet[at + 2]);
    return {.id = load32(&packet[at + 4]),
            .offset = field & 0xfff8,
            .length = uint32_t{header.header_length} + header.payload_length - (at + 8),
            .last = (field & 1) == 0,
            .field_at = at + 2,
            .data_at = at + 8};
}

}  // namespace aceline::wire
