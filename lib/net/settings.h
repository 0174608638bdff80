#pragma once

#include <vector>

#include "wire/address.h"

namespace aceline::net {

// Our addresses on one port, untagged or in one VLAN.
struct interface_settings {
    uint16_t port = 0;
    uint16_t vlan = 0;
    std::vector<wire::ip_prefix> addresses;
    std::vector<wire::ip_address> gateways;  // at most one of each family

    friend bool operator==(const interface_settings&, const interface_settings&) = default;
};

struct route_settings {
    wire::ip_prefix to;
    wire::ip_address via;  // on the link of one of the interfaces

    friend bool operator==(const route_settings&, const route_settings&) = default;
};

struct static_neighbour {
    wire::ip_address address;
    wire::mac_address mac;

    friend bool operator==(const static_neighbour&, const static_neighbour&) = default;
};

struct settings {
    std::vector<interface_settings> interfaces;
    std::vector<route_settings> routes;
    std::vector<static_neighbour> neighbours;
    uint32_t max_neighbours = 4096;    // for each worker
    uint32_t icmp_per_second = 10000;  // replies and errors, for each worker
    bool announce = true;              // tell the link of our addresses at the start, and when they change

    friend bool operator==(const settings&, const settings&) = default;
};

}  // namespace aceline::net
