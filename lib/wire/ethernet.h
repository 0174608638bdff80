#pragma once

#include <array>

#include "wire/address.h"
#include "wire/parse_status.h"

namespace aceline::wire {

namespace ether_type {
inline constexpr uint16_t ipv4 = 0x0800;
inline constexpr uint16_t arp = 0x0806;
inline constexpr uint16_t vlan = 0x8100;
inline constexpr uint16_t ipv6 = 0x86dd;
inline constexpr uint16_t mpls = 0x8847;
inline constexpr uint16_t pppoe_discovery = 0x8863;
inline constexpr uint16_t pppoe_session = 0x8864;
inline constexpr uint16_t qinq = 0x88a8;
inline constexpr uint16_t legacy_qinq = 0x9100;
}  // namespace ether_type

// Up to two 802.1Q tags, outermost first, each with its EtherType in the high half. 0 is no tag.
struct vlan_tags {
    std::array<uint32_t, 2> tags{};

    static constexpr vlan_tags single(uint16_t id) {
        return {{id == 0 ? 0 : uint32_t{ether_type::vlan} << 16 | id, 0}};
    }
    friend constexpr bool operator==(const vlan_tags&, const vlan_tags&) = default;
    constexpr uint32_t count() const { return (tags[0] != 0 ? 1 : 0) + (tags[1] != 0 ? 1 : 0); }
    constexpr uint16_t outer_id() const { return tags[0] & 0xfff; }
    constexpr uint16_t inner_id() const { return tags[1] & 0xfff; }
};

struct ethernet_header {
    static constexpr uint32_t untagged_length = 14;

    mac_address destination;
    mac_address source;
    vlan_tags vlan;
    uint16_t type = 0;

    constexpr uint32_t length() const { return untagged_length + 4 * vlan.count(); }
    constexpr bool carries_ip() const { return type == ether_type::ipv4 || type == ether_type::ipv6; }
};

// A third tag is left as the frame's type.
inline parse_status parse_ethernet(bytes frame, ethernet_header& header) {
    if (frame.size() < ethernet_header::untagged_length) {
        return parse_status::drop_short_ethernet;
    }
    header.destination = load_raw<mac_address>(frame.data());
    header.source = load_raw<mac_address>(&frame[6]);
    header.vlan = {};
    header.type = load16(&frame[12]);
    size_t offset = 12;
    for (uint32_t& tag : header.vlan.tags) {
        if (header.type != ether_type::vlan && header.type != ether_type::qinq &&
            header.type != ether_type::legacy_qinq) {
            break;
        }
        if (frame.size() < offset + 6) {
            return parse_status::drop_short_ethernet;
        }
        tag = load32(&frame[offset]);
        offset += 4;
        header.type = load16(&frame[offset]);
    }
    return parse_status::ok;
}

// Writes header.length() bytes.
inline void write_ethernet(uint8_t* to, const ethernet_header& header) {
    store_raw(to, header.destination);
    store_raw(to + 6, header.source);
    to += 12;
    for (const uint32_t tag : header.vlan.tags) {
        if (tag != 0) {
            store32(to, tag);
            to += 4;
        }
    }
    store16(to, header.type);
}

}  // namespace aceline::wire
