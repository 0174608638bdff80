#include "app/analyze/segment.h"

#include "app/analyze/encapsulation.h"

namespace aceline::analyze {
namespace {

using wire::parse_status;
namespace ether_type = wire::ether_type;

constexpr uint8_t hop_by_hop_header = 0;
constexpr uint8_t routing_header = 43;
constexpr uint8_t authentication_header = 51;
constexpr uint8_t destination_options_header = 60;
constexpr uint8_t linux_outgoing = 4;

uint16_t type_from_ip_version(wire::bytes packet) {
    const int version = packet.empty() ? 0 : packet[0] >> 4;
    return version == 4 ? ether_type::ipv4 : (version == 6 ? ether_type::ipv6 : 0);
}

// The address family is in the byte order of the capturing host, and IPv6 has a number on each system.
uint16_t type_from_address_family(const uint8_t* family) {
    const int number = family[0] | family[3];
    const bool ipv6 = number == 10 || number == 23 || number == 24 || number == 28 || number == 30;
    return number == 2 ? ether_type::ipv4 : (ipv6 ? ether_type::ipv6 : 0);
}

// After its header, an NFLOG record is a list of attributes in the byte order of the capturing host. Their
// types are small, which tells the order.
std::optional<link_layer> find_nflog_payload(wire::bytes record) {
    constexpr uint8_t payload_type = 9;
    for (uint32_t at = 4; at + 4 <= record.size();) {
        const bool big_endian = record[at + 2] == 0 || record[at + 2] >= 0x80;
        const uint32_t length =
            big_endian ? wire::load16(&record[at]) : record[at] | uint32_t{record[at + 1]} << 8;
        if (record[at + (big_endian ? 3 : 2)] == payload_type) {
            return link_layer{at + 4, type_from_ip_version(record.subspan(at + 4))};
        }
        at += (std::max(length, 4U) + 3) / 4 * 4;
    }
    return std::nullopt;
}

vantage::heading heading_of(uint8_t linux_packet_type) {
    // Packets for other hosts (3), which a bridge or a mirror port sees, go both ways.
    if (linux_packet_type == 3) {
        return vantage::heading::unknown;
    }
    return linux_packet_type == linux_outgoing ? vantage::heading::out : vantage::heading::in;
}

// Makes a source-routed packet look as it will on arrival, which is what its TCP endpoints go by.
void finish_source_route(std::span<uint8_t> packet) {
    uint8_t next = packet[6];
    for (size_t at = wire::ipv6_header_length; at + 24 <= packet.size();) {
        const size_t length = (size_t{packet[at + 1]} + 1) * 8;
        if (next == routing_header && packet[at + 3] != 0 && length >= 24 && at + length <= packet.size()) {
            const bool last_hop_first = packet[at + 2] == 4;  // segment routing, RFC 8754
            std::memcpy(&packet[24], &packet[last_hop_first ? at + 8 : at + length - 16], 16);
            packet[at + 3] = 0;
        } else if (next != hop_by_hop_header && next != destination_options_header) {
            return;
        }
        next = packet[at];
        at += length;
    }
}

// Parses what an endpoint would refuse but a capture may hold: a super-segment whose length field is zero
// (TSO on Windows, BIG TCP on Linux), and a packet part-way along a source route.
parse_status parse_unfinished_ip(uint16_t type, wire::bytes packet, wire::ip_header& header) {
    std::array<uint8_t, 512> storage{};
    const std::span<uint8_t> copy(storage.data(), std::min(packet.size(), storage.size()));
    std::copy_n(packet.begin(), copy.size(), copy.begin());
    uint8_t* length_field = &storage[type == ether_type::ipv4 ? 2 : 4];
    if (wire::load16(length_field) == 0) {
        wire::store16(length_field, UINT16_MAX);
    }
    if (type == ether_type::ipv6) {
        finish_source_route(copy);
    }
    return wire::parse_ip(type, copy, header);
}

// Looks for what the stack's parser has no use for: blanked options, and the whole fields of an AccECN option
// that the snap length cut.
void inspect_options(wire::bytes options, segment& decoded) {
    constexpr size_t longest_alignment = 3;
    size_t nops = 0;
    while (!options.empty() && options[0] != 0) {
        nops = options[0] == 1 ? nops + 1 : 0;
        // Two options that are each aligned can put their padding side by side.
        decoded.options_blanked = decoded.options_blanked || nops > 2 * longest_alignment;
        const size_t length = nops != 0 ? 1 : (options.size() < 2 ? 0 : options[1]);
        if (length > options.size() && decoded.options_cut && (options[0] == 172 || options[0] == 174)) {
            std::array<uint8_t, wire::tcp_option_space> shortened{};
            std::ranges::copy(options, shortened.begin());
            shortened[1] = static_cast<uint8_t>(options.size());
            wire::parse_tcp_options(shortened, decoded.tcp.options);
        }
        if (length == 0 || length > options.size()) {
            return;
        }
        options = options.subspan(length);
    }
}

frame_kind decode_tcp(wire::bytes captured, uint32_t length, segment& decoded) {
    if (length < wire::tcp_base_length) {
        return frame_kind::malformed;
    }
    if (captured.size() < wire::tcp_base_length) {
        return frame_kind::too_short;
    }
    const parse_status status = wire::parse_tcp(captured, decoded.tcp);
    const uint32_t header_length = decoded.tcp.parsed_length;
    if (status == parse_status::drop_bad_tcp_offset || header_length > length) {
        return frame_kind::malformed;
    }
    const wire::bytes options =
        captured.first(std::min<size_t>(captured.size(), header_length)).subspan(wire::tcp_base_length);
    if (status == parse_status::drop_short_tcp) {
        wire::parse_tcp_options(options, decoded.tcp.options);
    }
    decoded.payload = length - header_length;
    decoded.options_cut = status == parse_status::drop_short_tcp;
    decoded.options_blanked = false;
    if (!decoded.has_accecn_option()) {
        inspect_options(options, decoded);
    }
    return frame_kind::tcp;
}

// The payload of the IP packet in `decoded.ip`, as offsets from the start of that packet.
struct ip_payload {
    uint32_t offset = 0;
    uint32_t end = 0;
};

std::optional<ip_payload> decode_ip(const drivers::capture_record& record, const header_walk& walk,
                                    segment& decoded) {
    const wire::bytes packet = record.data.subspan(walk.offset());
    const bool v4 = walk.type() == ether_type::ipv4;
    wire::ip_header& ip = decoded.ip;
    if (wire::parse_ip(walk.type(), packet, ip) != parse_status::ok &&
        parse_unfinished_ip(walk.type(), packet, ip) != parse_status::ok) {
        return std::nullopt;
    }
    decoded.ip_id = v4 ? wire::load16(&packet[4]) : 0;
    const bool length_unset = wire::load16(&packet[v4 ? 2 : 4]) == 0;
    // No super-segment is near this size, and sums of such lengths stay far from overflow.
    const uint32_t on_wire = std::min<uint32_t>(record.wire_length - walk.offset(), 1 << 24);
    ip_payload payload{ip.header_length,
                       length_unset ? on_wire : uint32_t{ip.header_length} + ip.payload_length};
    if (ip.protocol == authentication_header && !ip.fragment && packet.size() >= payload.offset + 2) {
        ip.protocol = packet[payload.offset];
        payload.offset += (packet[payload.offset + 1] + 2U) * 4;
    }
    return payload;
}

// Nothing if the TCP header lies beyond the packet or the record.
std::optional<frame_kind> decode_transport(const drivers::capture_record& record, uint32_t ip_offset,
                                           ip_payload payload, segment& decoded) {
    const wire::bytes packet = record.data.subspan(ip_offset);
    if (decoded.ip.fragment) {
        return frame_kind::fragments;
    }
    if (payload.offset > payload.end || payload.offset > packet.size()) {
        return std::nullopt;
    }
    decoded.frame = record.frame;
    decoded.time = record.time;
    decoded.ip_offset = ip_offset;
    decoded.tcp_offset = ip_offset + payload.offset;
    return decode_tcp(packet.subspan(payload.offset), payload.end - payload.offset, decoded);
}

}  // namespace

std::optional<link_layer> read_link_layer(const drivers::capture_record& record, vantage& seen_at) {
    constexpr std::array<uint32_t, 6> lengths{wire::ethernet_header::untagged_length, 16, 20, 0, 4, 4};
    const wire::bytes data = record.data;
    link_layer link{lengths[static_cast<size_t>(record.link)]};
    if (data.size() < link.length) {
        return std::nullopt;
    }
    switch (record.link) {
        case drivers::link_type::ethernet:
            link.type = wire::load16(&data[12]);
            break;
        case drivers::link_type::cooked_v1:
            link.type = wire::load16(&data[14]);
            seen_at.way = heading_of(data[1]);
            break;
        case drivers::link_type::cooked_v2:
            link.type = wire::load16(data.data());
            seen_at.device_index = wire::load32(&data[4]);
            seen_at.way = heading_of(data[10]);
            break;
        case drivers::link_type::raw_ip:
            link.type = type_from_ip_version(data);
            break;
        case drivers::link_type::loopback:
            link.type = type_from_address_family(data.data());
            break;
        case drivers::link_type::nflog:
            return find_nflog_payload(data);
    }
    for (size_t depth = 0; link.type == ether_type::vlan || link.type == ether_type::qinq ||
                           link.type == ether_type::legacy_qinq;
         ++depth, link.length += 4) {
        if (data.size() < link.length + 4) {
            return std::nullopt;
        }
        seen_at.vlans[std::min<size_t>(depth, 1)] = wire::load16(&data[link.length]) & 0xfff;
        link.type = wire::load16(&data[link.length + 2]);
    }
    return link;
}

frame_kind decode(const drivers::capture_record& record, segment& decoded) {
    const frame_kind unreadable =
        record.data.size() < record.wire_length ? frame_kind::too_short : frame_kind::malformed;
    decoded.seen_at = {record.interface};
    const std::optional<link_layer> link = read_link_layer(record, decoded.seen_at);
    if (!link) {
        return unreadable;
    }
    constexpr int most_headers = 16;
    header_walk walk(record.data, *link, decoded.seen_at);
    std::optional<wire::ecn_codepoint> outer;
    auto step = header_walk::step::opened;
    for (int depth = 0; depth < most_headers && step == header_walk::step::opened; ++depth) {
        const bool was_mirrored = decoded.seen_at.is_in(encapsulation::erspan);
        if (!walk.at_ip()) {
            step = walk.open_link();
        } else if (const std::optional<ip_payload> payload = decode_ip(record, walk, decoded); !payload) {
            return unreadable;
        } else {
            wire::ip_header& ip = decoded.ip;
            decoded.tunnel = outer ? std::optional(tunnel_fields{*outer, ip.ecn}) : std::nullopt;
            outer = ip.ecn = decapsulated(outer.value_or(ip.ecn), ip.ecn);
            if (ip.protocol == wire::ip_protocol::tcp) {
                return decode_transport(record, walk.offset(), *payload, decoded).value_or(unreadable);
            }
            step = ip.later_fragment ? header_walk::step::other
                                     : walk.open_tunnel(ip.protocol, walk.offset() + payload->offset);
            if (ip.fragment && step == header_walk::step::opened) {
                return frame_kind::fragments;
            }
        }
        // ERSPAN carries a copy of the frame to the capture, so what happens to its headers reaches no peer.
        if (!was_mirrored && decoded.seen_at.is_in(encapsulation::erspan)) {
            outer.reset();
        }
    }
    if (step == header_walk::step::cut_off) {
        return unreadable;
    }
    return step == header_walk::step::other ? frame_kind::other : frame_kind::unopened;
}

}  // namespace aceline::analyze
