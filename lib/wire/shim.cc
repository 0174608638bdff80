#include "wire/shim.h"

#include <algorithm>

#include "wire/peek.h"

namespace aceline::wire {
namespace {

constexpr uint32_t pppoe_header_length = 6;
constexpr uint16_t pppoe_session_data = 0x1100;  // version 1, type 1, code 0
constexpr uint8_t ppp_ipv4 = 0x21;
constexpr uint8_t ppp_ipv6 = 0x57;
constexpr uint32_t label_length = 4;
constexpr uint32_t least_ethernet_payload = 46;

enum reserved_label : uint8_t {
    ipv4_explicit_null = 0,
    router_alert = 1,
    ipv6_explicit_null = 2,
    associated_channel = 13,  // RFC 5586
    oam_alert = 14,           // RFC 3429
};

uint32_t label_at(const uint8_t* entry) {
    return load32(entry) >> 12;
}

uint64_t pppoe_channel(const uint8_t* header) {
    return uint64_t{1} << 63 | load16(header + 2);
}

uint64_t mpls_channel(bytes stack) {
    uint64_t hash = 0;
    for (size_t at = 0; at < stack.size(); at += label_length) {
        hash = (hash + label_at(&stack[at]) + 1) * 0x9e3779b97f4a7c15U;
    }
    return hash;
}

// The IP version of a whole base header at the start of `packet`, or 0.
uint32_t ip_version_of(bytes packet) {
    const uint32_t version = packet.empty() ? 0 : packet[0] >> 4;
    return (version == 4 && packet.size() >= ipv4_header_length) ||
                   (version == 6 && packet.size() >= ipv6_header_length)
               ? version
               : 0;
}

// With a protocol field that names IP, and may be compressed to one byte (RFC 1661 section 6.5). Otherwise 0.
uint32_t pppoe_length_in(bytes payload) {
    if (payload.size() <= pppoe_header_length || load16(payload.data()) != pppoe_session_data) {
        return 0;
    }
    const uint32_t size = pppoe_header_length + (payload[pppoe_header_length] == 0 ? 2 : 1);
    return size <= payload.size() && (payload[size - 1] == ppp_ipv4 || payload[size - 1] == ppp_ipv6) ? size
                                                                                                      : 0;
}

// Up to the bottom of the stack, or 0.
uint32_t stack_length_in(bytes payload) {
    for (uint32_t size = label_length; size <= std::min<size_t>(payload.size(), shim::longest);
         size += label_length) {
        if ((payload[size - 2] & 1) != 0) {
            return size;
        }
    }
    return 0;
}

// Whether the IP header at the start of `packet` accounts for all `length` bytes but for Ethernet's padding.
bool fills(bytes packet, uint32_t length) {
    const uint32_t claimed = length_of_packet(packet.data());
    return claimed == length || (claimed < length && length <= least_ethernet_payload);
}

// Global, unique local, link-local, multicast, or in ::/8, which holds the NAT64 prefix.
bool is_assigned_ipv6(uint8_t first_octet) {
    return first_octet >> 5 == 1 || first_octet >= 0xfc || first_octet == 0;
}

bool has_valid_transport_checksum(bytes packet) {
    ip_header ip;
    if (parse_ip(ether_type_of(packet.data()), packet, ip) != parse_status::ok || ip.fragment ||
        (ip.protocol != ip_protocol::tcp && ip.protocol != ip_protocol::udp &&
         ip.protocol != ip_protocol::icmpv6)) {
        return false;
    }
    checksum sum;
    sum.add_pseudo_header(ip.source, ip.destination, ip.protocol, ip.payload_length);
    sum.add(packet.subspan(ip.header_length, ip.payload_length));
    return sum.valid();
}

// A pseudowire without a control word begins with a MAC address, which may look like an IP header (RFC 8469).
bool may_be_ethernet(bytes packet, uint32_t length) {
    ethernet_header inner;
    if (parse_ethernet(packet, inner) != parse_status::ok) {
        return false;
    }
    const bytes payload = packet.subspan(inner.length());
    const uint32_t payload_length = length - inner.length();
    if (inner.carries_ip() && ip_version_of(payload) != 0 && fills(payload, payload_length)) {
        return true;
    }
    // These two bytes of an IP source address are the only doubt, and a checksum settles it.
    const bool is_802_3_length =
        inner.type == payload_length ||
        (inner.type < payload_length && payload_length <= least_ethernet_payload && inner.type != 0);
    const bool doubtful = is_802_3_length || inner.vlan.count() != 0 || inner.carries_ip() ||
                          inner.type >> 8 == 0x08 || inner.type >> 9 == 0x88 >> 1 || inner.type == 0x9000;
    return doubtful && packet.size() == length && !has_valid_transport_checksum(packet);
}

// MPLS does not name its payload, and what is not IP must never be altered.
bool is_labelled_ip(uint32_t bottom_label, bytes packet, uint32_t length) {
    const uint32_t version = ip_version_of(packet);
    if (version == 0 || !fills(packet, length)) {
        return false;
    }
    if (version == 6) {
        return bottom_label == ipv6_explicit_null ||
               (is_assigned_ipv6(packet[8]) && is_assigned_ipv6(packet[24]) &&
                !may_be_ethernet(packet, length));
    }
    // With no options the first byte is 0x45, with which no station's MAC address begins.
    const uint32_t header_length = (packet[0] & 0xfU) * 4;
    return header_length >= ipv4_header_length && header_length <= packet.size() &&
           ipv4_checksum_valid(packet.data(), header_length) &&
           (header_length == ipv4_header_length || bottom_label == ipv4_explicit_null ||
            !may_be_ethernet(packet, length));
}

}  // namespace

shim shim::of(format kind, bytes octets) {
    const uint32_t size = kind == format::pppoe  ? pppoe_length_in(octets)
                          : kind == format::mpls ? stack_length_in(octets)
                                                 : 0;
    shim made;
    if (size != 0 && size == octets.size()) {
        made = {static_cast<uint8_t>(size), kind};
        std::ranges::copy(octets, made.octets.begin());
        if (kind == format::pppoe) {
            store16(&made.octets[4], 0);
        }
    }
    return made;
}

uint64_t shim::channel() const {
    return is_pppoe() ? pppoe_channel(octets.data()) : mpls_channel(view());
}

std::string to_string(const shim& header) {
    if (header.is_pppoe()) {
        return "pppoe " + std::to_string(load16(&header.octets[2]));
    }
    std::string text;
    for (uint32_t at = 0; at < header.size; at += label_length) {
        text += at == 0 ? "mpls " : "/";
        text += std::to_string(label_at(&header.octets[at]));
    }
    return text;
}

shim find_shim(bytes start, uint32_t length, const ethernet_header& ethernet) {
    const bytes payload = start.subspan(ethernet.length());
    if (ethernet.type == ether_type::pppoe_session) {
        const uint32_t size = pppoe_length_in(payload);
        const bytes packet = payload.subspan(size);
        if (size != 0 && ip_version_of(packet) == (payload[size - 1] == ppp_ipv4 ? 4U : 6U) &&
            pppoe_header_length + load16(&payload[4]) >= size + length_of_packet(packet.data())) {
            return shim::of(shim::format::pppoe, payload.first(size));
        }
    } else if (ethernet.type == ether_type::mpls) {
        const uint32_t size = stack_length_in(payload);
        if (size != 0 && is_labelled_ip(label_at(&payload[size - label_length]), payload.subspan(size),
                                        length - ethernet.length() - size)) {
            return shim::of(shim::format::mpls, payload.first(size));
        }
    }
    return {};
}

uint64_t channel_of(bytes frame, const ethernet_header& ethernet) {
    const bytes payload = frame.subspan(ethernet.length());
    if (ethernet.type == ether_type::pppoe_session && payload.size() >= pppoe_header_length) {
        return pppoe_channel(payload.data());
    }
    return ethernet.type == ether_type::mpls ? mpls_channel(payload.first(stack_length_in(payload))) : 0;
}

bool is_control_frame(bytes frame, const ethernet_header& ethernet) {
    const bytes payload = frame.subspan(ethernet.length());
    if (ethernet.type == ether_type::pppoe_session) {
        // RFC 1661 section 2: the control protocols are numbered from 0x8000, and their first byte is even.
        return payload.size() >= pppoe_header_length + 2 && (payload[pppoe_header_length] & 0x81) == 0x80;
    }
    const uint32_t size = ethernet.type == ether_type::mpls ? stack_length_in(payload) : 0;
    for (uint32_t at = 0; at < size; at += label_length) {
        const uint32_t label = label_at(&payload[at]);
        if (label == router_alert || label == associated_channel || label == oam_alert) {
            return true;
        }
    }
    // A pseudowire's associated channel (RFC 4385 section 5).
    return ethernet.type == ether_type::pppoe_discovery ||
           (size != 0 && payload.size() >= size + 4 && load16(&payload[size]) == 0x1000);
}

void write_link_header(uint8_t* to, ethernet_header ethernet, const shim& header, uint32_t end) {
    ethernet.type = header ? header.ether_type() : ethernet.type;
    write_ethernet(to, ethernet);
    std::ranges::copy(header.view(), to + ethernet.length());
    if (header.is_pppoe()) {
        set_pppoe_length(to, ethernet.length(), end);
    }
}

}  // namespace aceline::wire
