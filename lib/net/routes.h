// Our addresses, and the way to everyone else's.
#pragma once

#include <optional>
#include <vector>

#include "net/settings.h"
#include "wire/flow_key.h"

namespace aceline::net {

struct link {
    wire::mac_address mac;
    uint16_t mtu = 1500;
};

struct interface {
    wire::zone_id zone;
    wire::vlan_tags vlan;
    net::link link;
    std::vector<wire::ip_prefix> addresses;  // with any IPv6 address, a link-local one comes last

    friend bool operator==(const interface& a, const interface& b) {
        return a.zone == b.zone && a.addresses == b.addresses;
    }
    bool owns(const wire::ip_address& address) const;
    // Our address in the subnet of `neighbour`, or null if it is not on this link.
    const wire::ip_address* address_beside(const wire::ip_address& neighbour) const;
};

struct next_hop {
    const interface* on = nullptr;
    wire::ip_address address;
    wire::ip_address source;  // ours
};

class routing_table {
public:
    routing_table(const settings& config, const std::vector<link>& links);

    const std::vector<interface>& interfaces() const { return interfaces_; }
    const interface* interface_in(wire::zone_id zone) const;
    // By the longest prefix; with `within`, only among the routes that leave through that zone.
    std::optional<next_hop> find(const wire::ip_address& remote,
                                 std::optional<wire::zone_id> within = std::nullopt) const;
    bool is_router(const wire::ip_address& address) const;

private:
    struct route {
        wire::ip_prefix to;
        size_t interface_index = 0;
        wire::ip_address source;
        std::optional<wire::ip_address> via;
    };

    void insert(const route& added);
    void add_route(const wire::ip_prefix& to, size_t interface_index, const wire::ip_address& via);

    std::vector<interface> interfaces_;
    std::vector<route> routes_;  // longest prefix first
};

}  // namespace aceline::net
