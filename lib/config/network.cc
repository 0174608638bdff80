#include <algorithm>

#include "config/sections.h"

namespace aceline::config {
namespace {

bool is_link_local(const wire::ip_address& address) {
    return wire::parse_ip_prefix("fe80::/10")->contains(address);
}

bool is_on_link(const net::interface_settings& interface, const wire::ip_address& address) {
    return std::ranges::any_of(interface.addresses, [&](const wire::ip_prefix& own) {
        return own.contains(address) || (is_link_local(address) && !own.address.is_v4());
    });
}

const net::interface_settings* link_of(const net::settings& network, const wire::ip_address& address) {
    const auto found =
        std::ranges::find_if(network.interfaces, [&](const auto& one) { return is_on_link(one, address); });
    return found == network.interfaces.end() ? nullptr : &*found;
}

void read_interface(const block& keys, uint16_t port, uint16_t vlan, net::settings& network) {
    net::interface_settings& added = network.interfaces.emplace_back();
    added.port = port;
    added.vlan = vlan;
    const auto own_address = value::prefix().checked([&](const wire::ip_prefix& prefix) {
        require_unicast(prefix.address);
        for (const net::interface_settings& other : network.interfaces) {
            if ((&other == &added || !is_link_local(prefix.address)) &&
                std::ranges::count(other.addresses, prefix.address, &wire::ip_prefix::address) != 0) {
                throw bad_value(to_string(prefix.address) + " is given twice");
            }
        }
    });
    const size_t mistakes_before = keys.mistake_count();
    keys.read("addresses", added.addresses, own_address,
              "Our addresses, each with the prefix length of its link.");
    const bool addresses_known = keys.mistake_count() == mistakes_before;
    const auto gateway = value::address().checked([&](const wire::ip_address& address) {
        require_unicast(address);
        if (addresses_known && !is_on_link(added, address)) {
            throw bad_value(to_string(address) + " is in none of the subnets of these `addresses`");
        }
        if (std::ranges::count(added.addresses, address, &wire::ip_prefix::address) != 0) {
            throw bad_value(to_string(address) + " is our own address");
        }
        if (std::ranges::count(added.gateways, address.is_v4(), &wire::ip_address::is_v4) != 0) {
            throw bad_value("give at most one IPv4 and one IPv6 gateway; `routes` takes more");
        }
    });
    keys.read("gateway", added.gateways, gateway, "The default router: at most one of each family.");
    if (added.addresses.empty()) {
        network.interfaces.pop_back();
    }
}

}  // namespace

void require_unicast(const wire::ip_address& address) {
    if (address.is_group() || address.is_unspecified()) {
        throw bad_value(to_string(address) + " is not the address of one host");
    }
}

uint16_t read_interfaces(const block& port, uint16_t index, net::settings& network) {
    uint16_t vlan = 0;
    port.read("vlan", vlan, value::integer<uint16_t>(0, 4094),
              "The VLAN of `addresses`; 0 is untagged. Ports that share a device are each this VLAN on it.");
    read_interface(port, index, vlan, network);
    std::vector<uint16_t> taken{vlan};
    for (const block& keys : port.list("vlans", "Further addresses, in other VLANs.")) {
        if (keys.require("id", vlan, value::integer<uint16_t>(1, 4094), "The VLAN id.") &&
            std::ranges::count(taken, vlan) != 0) {
            keys.complain("id", "this port already has that VLAN");
        }
        taken.push_back(vlan);
        read_interface(keys, index, vlan, network);
        keys.require("addresses");
    }
    return taken.front();
}

void read_routes(const block& parent, bool check_links, net::settings& network) {
    const auto neighbour = value::address().checked([&](const wire::ip_address& address) {
        require_unicast(address);
        if (check_links && link_of(network, address) == nullptr) {
            throw bad_value(to_string(address) + " is in the subnet of no port");
        }
    });
    for (const block& keys : parent.list("routes", "Static routes. The longest match wins.")) {
        net::route_settings& route = network.routes.emplace_back();
        const bool has_target = keys.require("to", route.to, value::prefix(), "The destinations.");
        if (keys.require("via", route.via, neighbour, "The next hop, on the link of a port.") && has_target &&
            route.via.is_v4() != route.to.address.is_v4()) {
            keys.complain("via", "must be of the same address family as `to`");
        }
    }
    for (const block& keys : parent.list("neighbours", "Fixed entries, in place of ARP and NDP.")) {
        net::static_neighbour& fixed = network.neighbours.emplace_back();
        keys.require("address", fixed.address, neighbour, "On the link of a port.");
        keys.require("mac", fixed.mac, value::mac(), "Its MAC address.");
    }
}

std::optional<uint16_t> port_towards(const net::settings& network, const wire::ip_address& address) {
    std::optional<uint16_t> port;
    int longest = -1;
    const auto consider = [&](int length, const net::interface_settings* through) {
        if (length > longest && through != nullptr) {
            longest = length;
            port = through->port;
        }
    };
    for (const net::interface_settings& interface : network.interfaces) {
        for (const wire::ip_prefix& own : interface.addresses) {
            consider(own.contains(address) ? own.length : -1, &interface);
        }
        for (const wire::ip_address& gateway : interface.gateways) {
            consider(gateway.is_v4() == address.is_v4() ? 0 : -1, &interface);
        }
    }
    for (const net::route_settings& route : network.routes) {
        consider(route.to.contains(address) ? route.to.length : -1, link_of(network, route.via));
    }
    return port;
}

}  // namespace aceline::config
