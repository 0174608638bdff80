#include "drivers/ethdev/filters.h"

#include <rte_ethdev.h>

#include <algorithm>
#include <bit>

namespace aceline::drivers {

port_filters filters_for(const net::settings& network, uint16_t port) {
    port_filters wanted;
    const auto join = [&](const wire::mac_address& group) {
        if (std::ranges::count(wanted.groups, group) == 0) {
            wanted.groups.push_back(group);
        }
    };
    for (const net::interface_settings& interface : network.interfaces) {
        if (interface.port != port) {
            continue;
        }
        if (interface.vlan != 0) {
            wanted.vlans.push_back(interface.vlan);
        }
        for (const wire::ip_prefix& own : interface.addresses) {
            if (!own.address.is_v4()) {
                // All nodes, and the solicited node (RFC 4291 section 2.7.1, RFC 2464 section 7).
                const auto octets = own.address.octets();
                join({{0x33, 0x33, 0, 0, 0, 1}});
                join({{0x33, 0x33, 0xff, octets[13], octets[14], octets[15]}});
            }
        }
    }
    return wanted;
}

int join_groups(uint16_t dpdk_port, const port_filters& wanted) {
    std::vector<rte_ether_addr> groups(wanted.groups.size());
    std::ranges::transform(wanted.groups, groups.begin(), [](const wire::mac_address& group) {
        return std::bit_cast<rte_ether_addr>(group);
    });
    return rte_eth_dev_set_mc_addr_list(dpdk_port, groups.data(), static_cast<uint32_t>(groups.size()));
}

int change_vlans(uint16_t dpdk_port, const port_filters& before, const port_filters& wanted) {
    int result = 0;
    const auto change = [&](const port_filters& these, const port_filters& but_not, int on) {
        for (const uint16_t vlan : these.vlans) {
            if (std::ranges::count(but_not.vlans, vlan) == 0) {
                result = std::min(result, rte_eth_dev_vlan_filter(dpdk_port, vlan, on));
            }
        }
    };
    change(before, wanted, 0);
    change(wanted, before, 1);
    return result;
}

}  // namespace aceline::drivers
