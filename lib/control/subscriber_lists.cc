#include "control/subscriber_lists.h"

#include <fmt/core.h>

#include "base/columns.h"
#include "base/error.h"

namespace aceline::control {
namespace {

using subscribers::kind;

std::vector<subscriber_entry> entries_named(const subscriber_lists& lists, const subscriber_name& name) {
    std::vector<subscriber_entry> found;
    for (const subscriber_list& list : lists) {
        if (const auto index = list.known->circuit_ids.find(name.id); index && name.which != kind::node) {
            found.push_back({&list, *index, kind::circuit});
        }
        if (const auto index = list.known->node_names.find(name.id); index && name.which != kind::circuit) {
            found.push_back({&list, *index, kind::node});
        }
    }
    return found;
}

input_error unknown_name(const subscriber_lists& lists, const subscriber_name& name) {
    const char* what = !name.which ? "circuit or node" : name.which == kind::node ? "node" : "circuit";
    return input_error(fmt::format("there is no {} '{}'{}", what, cut_to_width(name.id, 200),
                                   lists.empty() ? "; the configuration has no subscribers" : ""));
}

}  // namespace

subscriber_lists open_lists(std::span<subscribers::store* const> stores, const pipeline::settings& settings) {
    subscriber_lists lists;
    for (size_t i = 0; i < stores.size(); ++i) {
        subscriber_list list{stores[i], stores[i]->current()};
        if (i != 0) {
            const pipeline::port_settings& port = settings.ports.at(i - 1);
            list.port = port.name;
            list.only = port.egress.subscriber_match == aqm::subscriber_key::source ? subscribers::up
                                                                                    : subscribers::down;
        }
        if (!list.network().circuits.empty() || !list.network().nodes.empty()) {
            lists.push_back(std::move(list));
        }
    }
    return lists;
}

std::optional<subscriber_entry> circuit_at(const subscriber_lists& lists, const wire::ip_address& address) {
    for (const subscriber_list& list : lists) {
        if (const std::optional<uint32_t> index = list.known->circuit_at(address)) {
            return subscriber_entry{&list, *index};
        }
    }
    return std::nullopt;
}

subscriber_scope::subscriber_scope(const subscriber_lists& lists, const subscriber_name& name)
    : lists_(lists) {
    if (name.id.empty()) {
        return;
    }
    named_ = entries_named(lists, name);
    if (const auto address = wire::parse_ip_address(name.id); address && named_.empty()) {
        for (const subscriber_list& list : lists) {
            if (const auto index = list.known->circuit_at(*address); index && name.which != kind::node) {
                named_.push_back({&list, *index});
            }
        }
    }
    if (named_.empty()) {
        throw unknown_name(lists, name);
    }
    for (const subscriber_entry& named : named_) {
        mark_nodes(named);
    }
}

void subscriber_scope::mark_nodes(const subscriber_entry& named) {
    const std::vector<subscribers::node>& nodes = named.list->network().nodes;
    uint32_t next =
        named.which == kind::node ? named.index : named.list->network().circuits[named.index].parent;
    for (; next != subscribers::no_parent; next = nodes[next].parent) {
        above_.resize(nodes.size());
        above_[next] = true;
    }
    if (named.which == kind::node) {
        below_.resize(nodes.size());
        below_[named.index] = true;
        for (uint32_t i = named.index + 1; i < nodes.size(); ++i) {
            below_[i] = nodes[i].parent != subscribers::no_parent && below_[nodes[i].parent];
        }
    }
}

bool subscriber_scope::has_circuit(const subscriber_entry& circuit) const {
    if (named_.empty() || std::ranges::find(named_, circuit) != named_.end()) {
        return true;
    }
    const uint32_t parent = circuit.list->network().circuits[circuit.index].parent;
    return parent < below_.size() && below_[parent];
}

bool subscriber_scope::has_address(const wire::ip_address& address) const {
    return std::ranges::any_of(lists_, [&](const subscriber_list& list) {
        const std::optional<uint32_t> index = list.known->circuit_at(address);
        return index && has_circuit({&list, *index});
    });
}

void subscriber_scope::for_each(kind which, const std::function<void(subscriber_entry)>& visit) const {
    if (which == kind::circuit && !named_.empty() && below_.empty()) {
        std::ranges::for_each(named_, visit);
        return;
    }
    const auto has_node = [this](uint32_t index) {
        return named_.empty() || (!above_.empty() && above_[index]) || (!below_.empty() && below_[index]);
    };
    for (const subscriber_list& list : lists_) {
        const size_t count =
            which == kind::node ? list.network().nodes.size() : list.network().circuits.size();
        for (uint32_t index = 0; index < count; ++index) {
            if (which == kind::node ? has_node(index) : has_circuit({&list, index})) {
                visit({&list, index, which});
            }
        }
    }
}

std::vector<subscriber_entry> override_rates(const subscriber_lists& lists, const rate_request& asked) {
    std::vector<subscriber_entry> named = entries_named(lists, asked.name);
    const std::string shown = cut_to_width(asked.name.id, 200);
    if (named.empty()) {
        throw unknown_name(lists, asked.name);
    }
    if (std::ranges::count(named, named.front().which, &subscriber_entry::which) != std::ssize(named)) {
        throw input_error(fmt::format("'{}' is both a circuit and a node; add --circuit or --node", shown));
    }
    for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
        if (asked.rates[way] && std::ranges::none_of(named, [way](const subscriber_entry& entry) {
                return entry.list->only.value_or(way) == way;
            })) {
            throw input_error(fmt::format("'{}' is in egress.subscribers of port {}, so it has only --{}",
                                          shown, named.front().list->port,
                                          way == subscribers::up ? "down" : "up"));
        }
    }
    for (const subscriber_entry& entry : named) {
        subscribers::rate_override rates = asked.rates;
        if (entry.list->only) {
            rates[entry.list->only == subscribers::up ? subscribers::down : subscribers::up].reset();
        }
        // For the store, an override with neither direction is the end of one.
        const bool applies = asked.clear || rates != subscribers::rate_override{};
        if (applies && !entry.list->store->override_rates(entry.which, asked.name.id, rates)) {
            throw unknown_name(lists, asked.name);  // a reload has just removed it
        }
    }
    return named;
}

}  // namespace aceline::control
