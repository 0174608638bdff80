#include "app/sim/access_tree.h"

#include <algorithm>

namespace aceline::sim {

const subscribers::circuit* circuit_with(const subscribers::network& all, const wire::ip_address& address) {
    const subscribers::circuit_prefix* best = nullptr;
    for (const subscribers::circuit_prefix& each : all.prefixes) {
        if (each.prefix.contains(address) && (best == nullptr || each.prefix.length > best->prefix.length)) {
            best = &each;
        }
    }
    return best != nullptr ? &all.circuits[best->circuit] : nullptr;
}

void access_tree::junction::port::deliver(packet::buffer arrived) {
    if (this != &owner.uplink) {
        owner.uplink.emit(std::move(arrived));
    } else if (const emulated::frame seen(*arrived); seen.ip) {
        if (const auto route = owner.routes.find(seen.ip->destination); route != owner.routes.end()) {
            route->second->emit(std::move(arrived));
        }
    }
}

size_t access_tree::junction_for(uint32_t node) const {
    const std::vector<node_link>& all = first_->node_links;
    for (; node != subscribers::no_parent; node = first_->plans->nodes[node].parent) {
        const auto own = std::ranges::find(all, first_->plans->nodes[node].name, &node_link::node);
        if (own != all.end()) {
            return 1 + static_cast<size_t>(own - all.begin());
        }
    }
    return 0;
}

size_t access_tree::junction_for(const wire::ip_address& client) const {
    const subscribers::circuit* circuit = links_.empty() ? nullptr : circuit_with(*first_->plans, client);
    return circuit != nullptr ? junction_for(circuit->parent) : 0;
}

void access_tree::build(emulated::network& network, const conditions& first) {
    first_ = &first;
    while (junctions_.size() <= first.node_links.size()) {
        junctions_.emplace_back();
    }
    for (const node_link& each : first.node_links) {
        const auto node = std::ranges::find(first.plans->nodes, each.node, &subscribers::node::name);
        junction& below = junctions_[1 + links_.size()];
        below.above = &junctions_[junction_for(node->parent)];
        below.port_above = &below.above->ports.emplace_back(*below.above);
        links_.push_back(&network.connect(below.uplink, *below.port_above, each.link.up, each.link.down));
    }
}

emulated::link* access_tree::route_to(const wire::ip_address& client) {
    const size_t last = junction_for(client);
    for (const junction* at = last != 0 ? &junctions_[last] : nullptr; at != nullptr && at->above != nullptr;
         at = at->above) {
        at->above->routes[client] = at->port_above;
    }
    return last != 0 ? links_[last - 1] : nullptr;
}

emulated::link_end& access_tree::port_for(const wire::ip_address& client) {
    route_to(client);
    junction& last = junctions_[junction_for(client)];
    return *(last.routes[client] = &last.ports.emplace_back(last));
}

void access_tree::apply(const conditions& next) {
    for (size_t i = 0; i < links_.size(); ++i) {
        links_[i]->forward.reconfigure(next.node_links[i].link.up);
        links_[i]->backward.reconfigure(next.node_links[i].link.down);
    }
}

}  // namespace aceline::sim
