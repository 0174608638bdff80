#include "app/analyze/encapsulation.h"

#include <bit>

namespace aceline::analyze {
namespace {

namespace inner_type {
constexpr uint16_t largest_length = 1500;  // up to here, the field is the length of an IEEE 802.2 frame
constexpr uint16_t erspan3 = 0x22eb;
constexpr uint16_t ethernet = 0x6558;
constexpr uint16_t ppp = 0x880b;
constexpr uint16_t mpls = 0x8847;
constexpr uint16_t mpls_multicast = 0x8848;
constexpr uint16_t pppoe = 0x8864;
constexpr uint16_t erspan2 = 0x88be;
constexpr uint16_t macsec = 0x88e5;
constexpr uint16_t backbone_bridge = 0x88e7;
constexpr uint16_t service_header = 0x894f;
}  // namespace inner_type

namespace tunnel_protocol {
constexpr uint8_t ipv4 = 4;
constexpr uint8_t ipv6 = 41;
constexpr uint8_t gre = 47;
constexpr uint8_t esp = 50;
constexpr uint8_t ether_ip = 97;
constexpr uint8_t l2tp = 115;
constexpr uint8_t mpls = 137;
constexpr uint8_t ethernet = 143;
}  // namespace tunnel_protocol

namespace tunnel_port {
constexpr uint16_t openvpn = 1194;
constexpr uint16_t l2tp = 1701;
constexpr uint16_t gtp_u = 2152;
constexpr uint16_t esp = 4500;
constexpr uint16_t gre = 4754;
constexpr uint16_t vxlan = 4789;
constexpr uint16_t vxlan_gpe = 4790;
constexpr uint16_t geneve = 6081;
constexpr uint16_t mpls = 6635;
constexpr uint16_t linux_vxlan = 8472;
constexpr uint16_t wireguard = 51820;
}  // namespace tunnel_port

constexpr uint32_t udp_length = 8;

}  // namespace

header_walk::step header_walk::enter(encapsulation kind, uint32_t length, uint16_t next) {
    seen_at_.encapsulations |= static_cast<uint16_t>(1U << static_cast<unsigned>(kind));
    offset_ += length;
    type_ = next;
    return has(0) ? step::opened : step::cut_off;
}

// For headers that do not name their payload.
header_walk::step header_walk::enter_ip(encapsulation kind, uint32_t length) {
    if (!has(length + 1)) {
        return step::cut_off;
    }
    const int version = byte(length) >> 4;
    if (version != 4 && version != 6) {
        return step::unopened;
    }
    return enter(kind, length, version == 4 ? wire::ether_type::ipv4 : wire::ether_type::ipv6);
}

header_walk::step header_walk::open_link() {
    switch (type_) {
        case inner_type::ethernet: {
            const drivers::capture_record inner{.data = frame_.subspan(offset_)};
            const std::optional<link_layer> link = read_link_layer(inner, seen_at_);
            if (!link) {
                return step::cut_off;
            }
            offset_ += link->length;
            type_ = link->type;
            return step::opened;
        }
        case inner_type::pppoe:
            return open_pppoe();
        case inner_type::mpls:
        case inner_type::mpls_multicast:
            return open_mpls();
        case inner_type::erspan2:
        case inner_type::erspan3:
            return open_erspan();
        case inner_type::ppp:
        case inner_type::macsec:
        case inner_type::backbone_bridge:
        case inner_type::service_header:
            return step::unopened;
        default:
            return type_ != 0 && type_ <= inner_type::largest_length ? open_snap() : step::other;
    }
}

// RFC 1042.
header_walk::step header_walk::open_snap() {
    if (!has(8) || word(0) != 0xaaaa || byte(2) != 3 || word(3) != 0 || (byte(5) != 0 && byte(5) != 0xf8)) {
        return step::other;
    }
    return enter(encapsulation::snap, 8, word(6));
}

// RFC 2516. PPP may compress its protocol field to one byte, which is then odd.
header_walk::step header_walk::open_pppoe() {
    if (!has(8)) {
        return step::cut_off;
    }
    const bool compressed = (byte(6) & 1) != 0;
    const uint32_t length = compressed ? 7 : 8;
    const uint16_t protocol = compressed ? byte(6) : word(6);
    switch (protocol) {
        case 0x21:
            return enter(encapsulation::pppoe, length, wire::ether_type::ipv4);
        case 0x57:
            return enter(encapsulation::pppoe, length, wire::ether_type::ipv6);
        case 0x281:
            return enter(encapsulation::pppoe, length, inner_type::mpls);
        default:
            return protocol >= 0x8000 ? step::other : step::unopened;  // control, or else compressed data
    }
}

// RFC 3032. A first nibble of zero after the labels is the control word of a pseudowire (RFC 4385).
header_walk::step header_walk::open_mpls() {
    for (uint32_t length = 4; has(length + 1); length += 4) {
        if ((byte(length - 2) & 1) != 0) {
            return byte(length) >> 4 == 0 ? enter(encapsulation::mpls, length + 4, inner_type::ethernet)
                                          : enter_ip(encapsulation::mpls, length);
        }
    }
    return step::cut_off;
}

header_walk::step header_walk::open_erspan() {
    if (type_ == inner_type::erspan2) {
        return enter(encapsulation::erspan, 8, inner_type::ethernet);
    }
    if (!has(12)) {
        return step::cut_off;
    }
    const uint32_t length = (byte(11) & 1) != 0 ? 20 : 12;  // with the platform's subheader
    const bool holds_ip = (byte(10) >> 2 & 31) == 2;
    return holds_ip ? enter_ip(encapsulation::erspan, length)
                    : enter(encapsulation::erspan, length, inner_type::ethernet);
}

header_walk::step header_walk::open_tunnel(uint8_t protocol, uint32_t offset) {
    offset_ = offset;
    switch (protocol) {
        case tunnel_protocol::ipv4:
        case tunnel_protocol::ipv6:
            return enter_ip(encapsulation::ip_in_ip, 0);
        case tunnel_protocol::gre:
            return open_gre();
        case tunnel_protocol::mpls:
            return open_mpls();
        case wire::ip_protocol::udp:
            return open_udp();
        case tunnel_protocol::esp:
        case tunnel_protocol::ether_ip:
        case tunnel_protocol::l2tp:
        case tunnel_protocol::ethernet:
            return step::unopened;
        default:
            return step::other;
    }
}

// RFC 2784 and RFC 2890.
header_walk::step header_walk::open_gre() {
    constexpr uint16_t checksum_key_and_sequence = 0xb000;
    constexpr uint16_t sequence = 0x1000;
    constexpr uint16_t routing_and_version = 0x4007;
    if (!has(4)) {
        return step::cut_off;
    }
    const uint16_t flags = word(0);
    if ((flags & routing_and_version) != 0) {
        return step::unopened;
    }
    const auto fields = static_cast<uint32_t>(std::popcount(uint32_t{flags} & checksum_key_and_sequence));
    const uint32_t length = 4 + 4 * fields;
    // The first type of ERSPAN has no header of its own, and is told by the missing sequence number.
    if (word(2) == inner_type::erspan2 && (flags & sequence) == 0) {
        return enter(encapsulation::erspan, length, inner_type::ethernet);
    }
    return enter(encapsulation::gre, length, word(2));
}

// VXLAN is RFC 7348, and Geneve RFC 8926.
header_walk::step header_walk::open_udp() {
    if (!has(udp_length)) {
        return step::other;
    }
    const uint16_t port = word(2);
    offset_ += udp_length;
    switch (port) {
        case tunnel_port::gtp_u:
            return open_gtp();
        case tunnel_port::gre:
            return open_gre();
        case tunnel_port::mpls:
            return open_mpls();
        case tunnel_port::vxlan:
        case tunnel_port::linux_vxlan:
        case tunnel_port::vxlan_gpe:
        case tunnel_port::geneve:
            break;
        case tunnel_port::openvpn:
        case tunnel_port::l2tp:
        case tunnel_port::esp:
        case tunnel_port::wireguard:
            return step::unopened;
        default:
            return step::other;
    }
    if (!has(8)) {
        return step::cut_off;
    }
    seen_at_.virtual_network = wire::load24(&frame_[offset_ + 4]);
    if (port == tunnel_port::geneve) {
        return enter(encapsulation::geneve, 8 + 4 * (byte(0) & 63U), word(2));
    }
    constexpr uint8_t gpe_ethernet = 3;
    const bool names_payload = port == tunnel_port::vxlan_gpe && (byte(0) & 4) != 0;
    return names_payload && byte(3) != gpe_ethernet ? enter_ip(encapsulation::vxlan, 8)
                                                    : enter(encapsulation::vxlan, 8, inner_type::ethernet);
}

// 3GPP TS 29.281. Each extension header ends with the type of the next.
header_walk::step header_walk::open_gtp() {
    constexpr uint8_t user_data = 255;
    if (!has(8)) {
        return step::cut_off;
    }
    if (byte(0) >> 5 != 1 || byte(1) != user_data) {
        return step::other;
    }
    uint32_t length = (byte(0) & 7) != 0 ? 12 : 8;
    while ((byte(0) & 4) != 0 && has(length + 1) && byte(length - 1) != 0) {
        if (byte(length) == 0) {
            return step::unopened;
        }
        length += 4U * byte(length);
    }
    return enter_ip(encapsulation::gtp_u, length);
}

std::string encapsulation_names(const vantage& seen_at) {
    constexpr std::array names{"SNAP",  "PPPoE",  "IP-in-IP", "GRE", "ERSPAN",
                               "VXLAN", "Geneve", "GTP-U",    "MPLS"};
    std::string text;
    for (size_t i = 0; i < names.size(); ++i) {
        if ((seen_at.encapsulations >> i & 1) != 0) {
            text += text.empty() ? "" : " ";
            text += names[i];
        }
    }
    return text;
}

}  // namespace aceline::analyze
