#include "app/sim/read_subscribers.h"

#include <algorithm>

#include "app/sim/access_tree.h"
#include "app/sim/topology.h"

namespace aceline::sim {
namespace {

// Reads a key that names one of `items`. Null if it does not.
template <class Items, class Name>
auto* entry_named(const config::block& from, std::string_view key, std::string_view what, Items& items,
                  Name name) {
    std::string wanted;
    const bool is_given = from.require(key, wanted, config::label());
    const auto found = std::ranges::find(items, wanted, name);
    if (is_given && found == items.end()) {
        from.complain(key, "there is no " + std::string(what) + ' ' + config::quoted_text(wanted));
    }
    return found != items.end() ? &*found : nullptr;
}

wire::ip_address offset_from(const wire::ip_address& first, uint8_t offset) {
    std::array<uint8_t, 16> octets = first.octets();
    octets.back() |= offset;
    return wire::ip_address::load_v6(octets.data());
}

}  // namespace

void subscribers_reader::read_plans(const config::block& keys, conditions& into) {
    pipeline::settings box{
        .ports = {{.name = "lan", .egress = into.lan_egress}, {.name = "wan", .egress = into.wan_egress}}};
    box.services.inline_mode = {.sides = {{{0, plan_.appliance.access}, {1, plan_.appliance.core}}}};
    size_t only_port = 0;
    keys.read("port", only_port, config::value::word_index({"lan"}));
    for (std::string& note : config::read_circuits_and_nodes(keys, profiles_, box)) {
        plan_.warnings.push_back(std::move(note));
    }
    into.plans = box.subscribers.network;
    plan_.appliance.circuit_profiles = box.services.circuit_profiles;
    if (plan_.appliance.role == role::none) {
        keys.complain({}, "the scenario has no appliance");
    }
}

void subscribers_reader::read_links(const config::block& parent, bool is_change, conditions& into) const {
    if (into.plans == nullptr) {
        parent.refuse("links", "these are the links of nodes, so it needs appliance.subscribers");
        return;
    }
    for (const config::block& from : parent.list("links")) {
        two_way_link unused;
        node_link* link = nullptr;
        if (is_change) {
            link =
                entry_named(from, "node", "entry in `links` for the node", into.node_links, &node_link::node);
        } else if (const auto* node =
                       entry_named(from, "node", "node", into.plans->nodes, &subscribers::node::name)) {
            if (std::ranges::count(into.node_links, node->name, &node_link::node) != 0) {
                from.complain("node", "has a link already");
            }
            link = &into.node_links.emplace_back(node_link{node->name});
        }
        if (link == nullptr) {
            read_link_(from, unused, unused);
        } else {
            read_link_(from, link->link, plan_.initial.node_links[link - into.node_links.data()].link);
        }
    }
}

void subscribers_reader::read_change(const config::block& from, conditions& into) {
    read_links(from, true, into);
    if (into.plans == nullptr) {
        for (const char* key : {"subscribers", "circuits", "nodes"}) {
            from.refuse(key, "needs appliance.subscribers");
        }
        return;
    }
    if (const std::optional<config::block> whole = from.optional_child("subscribers")) {
        read_plans(*whole, into);
    }
    const std::vector<config::block> circuits = from.long_list("circuits");
    const std::vector<config::block> nodes = from.long_list("nodes");
    if (circuits.empty() && nodes.empty()) {
        return;
    }
    const auto changed = std::make_shared<subscribers::network>(*into.plans);
    for (const config::block& keys : circuits) {
        subscribers::circuit unused;
        auto* circuit = entry_named(keys, "id", "circuit", changed->circuits, &subscribers::circuit::id);
        config::read_circuit_rates(keys, circuit != nullptr ? *circuit : unused);
    }
    for (const config::block& keys : nodes) {
        subscribers::node unused;
        auto* found = entry_named(keys, "name", "node", changed->nodes, &subscribers::node::name);
        subscribers::node& node = found != nullptr ? *found : unused;
        config::read_node_rates(keys, node);
        if (found != nullptr && (node.least[0] > node.rate[0] || node.least[1] > node.rate[1])) {
            keys.complain({}, "a node that follows its link needs a greatest rate, not below its least");
        }
    }
    into.plans = changed;
}

std::optional<std::string> subscribers_reader::objection_to(const wire::ip_address& address,
                                                            std::optional<duration> extra_rtt) const {
    if (address.is_v4() == plan_.ipv6) {
        return "is not of the scenario's `family`";
    }
    if (address.is_group() || address.is_unspecified() || topology::is_taken(address)) {
        return "cannot be a client's: it is a group address, or the simulator's own";
    }
    if (const auto host = hosts_.find(address);
        extra_rtt && host != hosts_.end() && host->second != *extra_rtt) {
        return "is that of another flow, whose extra_rtt differs";
    }
    return std::nullopt;
}

std::optional<wire::ip_address> subscribers_reader::address_in(uint32_t circuit,
                                                               std::optional<duration> extra_rtt) const {
    const subscribers::network& all = *plan_.initial.plans;
    for (const auto& [prefix, owner] : all.prefixes) {
        // The first address of a subnet comes last.
        for (unsigned offset = 1; offset <= 256 && owner == circuit; ++offset) {
            const wire::ip_address address = offset_from(prefix.address, static_cast<uint8_t>(offset));
            if (prefix.contains(address) && !objection_to(address, extra_rtt) &&
                circuit_with(all, address) == &all.circuits[circuit]) {
                return address;
            }
        }
    }
    return std::nullopt;
}

std::optional<wire::ip_address> subscribers_reader::read_client(const config::block& from,
                                                                std::optional<duration> extra_rtt) {
    std::optional<wire::ip_address> address;
    from.read("address", address, config::value::address().checked([&](const wire::ip_address& given) {
        if (const std::optional<std::string> objection = objection_to(given, extra_rtt)) {
            throw config::bad_value(*objection);
        }
    }));
    const subscribers::network* all = plan_.initial.plans.get();
    if (all == nullptr || from.has("address")) {
        from.refuse("circuit", all == nullptr ? "needs appliance.subscribers"
                                              : "the `address` says whose it is; give only one of the two");
    } else if (from.has("circuit")) {
        if (const auto* circuit =
                entry_named(from, "circuit", "circuit", all->circuits, &subscribers::circuit::id)) {
            address = address_in(static_cast<uint32_t>(circuit - all->circuits.data()), extra_rtt);
            if (!address) {
                from.complain("circuit",
                              "has no free address of the scenario's `family`; each extra_rtt takes one");
            }
        }
    }
    if (address && extra_rtt) {
        hosts_.emplace(*address, *extra_rtt);
    }
    return address;
}

bool limits_client(const conditions& state, const wire::ip_address& client, bool up) {
    const subscribers::circuit* circuit =
        state.plans != nullptr ? circuit_with(*state.plans, client) : nullptr;
    if (circuit == nullptr) {
        return false;
    }
    const subscribers::direction way = up ? subscribers::up : subscribers::down;
    bool is_limited = bool(circuit->greatest[way]);
    for (uint32_t at = circuit->parent; at != subscribers::no_parent; at = state.plans->nodes[at].parent) {
        const subscribers::node& node = state.plans->nodes[at];
        const auto own = std::ranges::find(state.node_links, node.name, &node_link::node);
        is_limited = is_limited || node.rate[way] ||
                     (own != state.node_links.end() && (up ? own->link.up : own->link.down).rate);
    }
    return is_limited;
}

}  // namespace aceline::sim
