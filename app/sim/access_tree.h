// What lies between the clients and the access link when they have addresses of their own: the links of
// nodes.
#pragma once

#include "app/sim/scenario.h"
#include "drivers/emulated/network.h"

namespace aceline::sim {

// The circuit with the longest prefix that holds the address, or null.
const subscribers::circuit* circuit_with(const subscribers::network& all, const wire::ip_address& address);

// It must outlive the network.
class access_tree {
public:
    // Makes the links of `first.node_links`, each below that of the nearest node above it that has one.
    void build(emulated::network& network, const conditions& first);
    // Where the access link ends.
    emulated::link_end& top() { return junctions_.front().uplink; }
    // Leads the frames for a client through the links of its nodes. Returns the last of them, or null.
    emulated::link* route_to(const wire::ip_address& client);
    // The same, and returns the port for the client's host.
    emulated::link_end& port_for(const wire::ip_address& client);
    // As conditions::node_links. `forward` is up.
    const std::vector<emulated::link*>& links() const { return links_; }
    void apply(const conditions& next);

private:
    // It forwards by IP address, since a switch would copy a flood to every link: nothing answers one.
    struct junction {
        struct port final : emulated::link_end {
            explicit port(junction& parent) : owner(parent) {}
            void deliver(packet::buffer arrived) override;
            junction& owner;
        };

        port uplink{*this};
        std::deque<port> ports;
        std::map<wire::ip_address, port*> routes;
        junction* above = nullptr;
        port* port_above = nullptr;  // the other end of its uplink
    };

    // The index in `junctions_` of the one that is at a node or nearest above it.
    size_t junction_for(uint32_t node) const;
    size_t junction_for(const wire::ip_address& client) const;

    const conditions* first_ = nullptr;
    std::deque<junction> junctions_;  // the top, and then one behind each link
    std::vector<emulated::link*> links_;
};

}  // namespace aceline::sim
