// A VF passes only the multicast groups and VLANs that it has asked for by name. Its PF may answer a request
// for all of them with success, and do nothing.
#pragma once

#include <cstdint>
#include <vector>

#include "net/settings.h"

namespace aceline::drivers {

struct port_filters {
    std::vector<wire::mac_address> groups;
    std::vector<uint16_t> vlans;

    friend bool operator==(const port_filters&, const port_filters&) = default;
};

// What the addresses of that port need.
port_filters filters_for(const net::settings& network, uint16_t port);
// Both return zero, or a negative errno.
int join_groups(uint16_t dpdk_port, const port_filters& wanted);
int change_vlans(uint16_t dpdk_port, const port_filters& before, const port_filters& wanted);

}  // namespace aceline::drivers
