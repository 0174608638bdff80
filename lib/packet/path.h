#pragma once

#include "packet/link_prefix.h"
#include "wire/flow_key.h"

namespace aceline::packet {

// Everything below TCP that a connection's frames need. The port is the one in key.zone.
struct path {
    // `link_version` of a path whose MAC addresses are not known yet.
    static constexpr uint32_t unresolved = 0;
    // `link_version` of a path that never consults the neighbour table: an inline leg, or a direct reply.
    static constexpr uint32_t pinned = 0x7ff;

    wire::flow_key key;
    wire::mac_address remote_mac;
    wire::mac_address local_mac;
    link_prefix prefix;
    uint32_t link_version : 11 = unresolved;  // the neighbour table's version when remote_mac was looked up
    bool may_fragment : 1 = false;            // IPv4 without DF
    uint32_t flow_label : 20 = 0;             // IPv6
    uint32_t hash = 0;    // of the key; set by the TCP stack, and names the flow to the AQM
    uint16_t mtu = 1500;  // the largest IP packet: the port's MTU less the shim
    uint8_t dscp = 0;
    uint8_t hop_limit = 64;

    void set_link_version(uint32_t version) { link_version = version & pinned; }
    uint16_t port() const { return key.zone.port(); }
};
static_assert(sizeof(path) == 72, "every leg has one");

}  // namespace aceline::packet
