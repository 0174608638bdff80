#include "config/subscribers/network_builder.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/random.h"

namespace aceline::config {
namespace {

using node_names = std::map<std::string, uint32_t, std::less<>>;
using subscribers::no_parent;

std::string explain_unknown_node(std::string_view name, const node_names& known) {
    constexpr size_t most_listed = 12;
    constexpr size_t most_searched = 5000;
    const std::string cause = "no node is named " + quoted_text(name);
    if (known.empty()) {
        return cause + "; `topology` is missing or has no nodes";
    }
    if (known.size() <= most_listed) {
        std::vector<std::string> names;
        for (const auto& [other, index] : known) {
            names.push_back(other);
        }
        return cause + "; " + suggestion(name, names);
    }
    const std::string letters = letters_of(name);
    const auto similar =
        known.size() > most_searched || letters.empty()
            ? known.end()
            : std::ranges::find(known, letters, [](const auto& at) { return letters_of(at.first); });
    return similar == known.end() ? cause : cause + "; did you mean " + quoted_text(similar->first) + '?';
}

// For each draft, the index of its parent's.
std::vector<uint32_t> link_drafts(const std::vector<node_draft>& drafts, const node_complaint& complain) {
    node_names named;
    std::vector<uint32_t> parents(drafts.size(), no_parent);
    std::vector<bool> is_repeat(drafts.size());
    for (uint32_t i = 0; i < drafts.size(); ++i) {
        if (const auto [first, is_new] = named.emplace(drafts[i].node.name, i); !is_new) {
            is_repeat[i] = true;
            complain(
                i, node_part::name,
                fmt::format("the node {} is on line {} too; a node has one place in the tree, without a loop",
                            quoted_text(first->first), drafts[first->second].line));
        }
    }
    for (uint32_t i = 0; i < drafts.size(); ++i) {
        if (const auto parent = named.find(drafts[i].parent); parent != named.end()) {
            parents[i] = is_repeat[i] || drafts[i].parent.empty() ? no_parent : parent->second;
        } else if (!drafts[i].parent.empty()) {
            complain(i, node_part::parent, explain_unknown_node(drafts[i].parent, named));
        }
    }
    return parents;
}

}  // namespace

void index_set::grow() {
    const std::vector<place> before =
        std::exchange(places_, std::vector<place>(std::max<size_t>(64, 2 * places_.size())));
    for (const place& entry : before) {
        if (entry.index != unused) {
            size_t at = entry.hash & (places_.size() - 1);
            while (places_[at].index != unused) {
                at = (at + 1) & (places_.size() - 1);
            }
            places_[at] = entry;
        }
    }
}

void network_builder::set_nodes(std::vector<node_draft> drafts, const node_complaint& complain) {
    constexpr uint32_t unplaced = UINT32_MAX;
    constexpr uint32_t on_the_way = UINT32_MAX - 1;
    std::vector<uint32_t> parents = link_drafts(drafts, complain);
    std::vector<uint32_t> places(drafts.size(), unplaced);
    std::vector<uint32_t> depths(drafts.size());
    for (uint32_t first = 0; first < drafts.size(); ++first) {
        std::vector<uint32_t> way_up;
        uint32_t above = first;
        for (; above != no_parent && places[above] == unplaced; above = parents[above]) {
            places[above] = on_the_way;
            way_up.push_back(above);
        }
        if (above != no_parent && places[above] == on_the_way) {
            complain(
                way_up.back(), node_part::parent,
                fmt::format("makes a loop: {} would be above itself", quoted_text(drafts[above].node.name)));
            parents[way_up.back()] = no_parent;
        }
        for (; !way_up.empty(); way_up.pop_back()) {
            const uint32_t at = way_up.back();
            depths[at] = parents[at] == no_parent ? 1 : depths[parents[at]] + 1;
            if (depths[at] == subscribers::most_depth + 1) {
                complain(at, node_part::name, fmt::format("nodes may nest {} deep", subscribers::most_depth));
            }
            places[at] = static_cast<uint32_t>(made_.nodes.size());
            made_.nodes.push_back(drafts[at].node);
            made_.nodes.back().parent = parents[at] == no_parent ? no_parent : places[parents[at]];
            node_named_.emplace(drafts[at].node.name, places[at]);
        }
    }
    for (size_t i = 0; i < drafts.size(); ++i) {
        for (const auto way : {subscribers::down, subscribers::up}) {
            try {
                require_below_rate(drafts[i].node, way);
            } catch (const bad_value& wrong) {
                complain(i, way == subscribers::down ? node_part::least_down : node_part::least_up,
                         wrong.what());
            }
        }
    }
}

uint32_t network_builder::parent_named(std::string_view name) const {
    if (const auto found = node_named_.find(name); found != node_named_.end()) {
        return found->second;
    }
    if (name.empty() || forgives_parents_ || lower_case(name) == "none") {
        return no_parent;
    }
    throw bad_value(explain_unknown_node(name, node_named_));
}

std::pair<uint32_t, bool> network_builder::add_circuit(std::string_view id, int line) {
    const auto next = static_cast<uint32_t>(made_.circuits.size());
    const uint32_t index = ids_.find_or_add(std::hash<std::string_view>{}(id), next,
                                            [&](uint32_t other) { return made_.circuits[other].id == id; });
    if (index == next) {
        made_.circuits.emplace_back().id = id;
        circuit_lines_.push_back(line);
    }
    if (index >= subscribers::most_circuits) {
        is_full_ = true;
        throw bad_value(fmt::format("there may be at most {} circuits", subscribers::most_circuits));
    }
    return {index, index == next};
}

void network_builder::add_prefix(wire::ip_prefix prefix, uint32_t index, int line) {
    constexpr uint64_t odd = 0x9e3779b97f4a7c15;
    const auto next = static_cast<uint32_t>(made_.prefixes.size());
    const uint64_t hash =
        fold_multiply(fold_multiply(prefix.address.words[0] + prefix.length, odd) ^ prefix.address.words[1],
                      odd) *
        odd;
    const uint32_t place = prefixes_.find_or_add(
        hash, next, [&](uint32_t other) { return made_.prefixes[other].prefix == prefix; });
    if (place == next) {
        made_.prefixes.push_back({prefix, index});
        prefix_lines_.push_back(line);
    }
    if (place >= subscribers::most_prefixes) {
        is_full_ = true;
        throw bad_value(fmt::format("there may be at most {} prefixes", subscribers::most_prefixes));
    }
    if (const uint32_t owner = made_.prefixes[place].circuit; owner != index) {
        throw bad_value(fmt::format("{} is in two circuits: {} here, and {} on line {}",
                                    wire::to_string(prefix), quoted_text(made_.circuits[index].id),
                                    quoted_text(made_.circuits[owner].id), prefix_lines_[place]));
    }
}

subscribers::network network_builder::finish() {
    std::vector<bool> has_address(made_.circuits.size());
    for (const subscribers::circuit_prefix& each : made_.prefixes) {
        has_address[each.circuit] = true;
    }
    if (const auto first = std::find(has_address.begin(), has_address.end(), false);
        first != has_address.end()) {
        notes.push_back(
            fmt::format("circuits without an address carry no traffic: {} in all, the first is {}",
                        std::count(first, has_address.end(), false),
                        quoted_text(made_.circuits[first - has_address.begin()].id)));
    }
    if (made_.circuits.empty()) {
        notes.emplace_back("there are no circuits, so no plan applies");
    }
    if (saw_cake) {
        notes.emplace_back("circuits that ask for `cake` get fq-codel");
    }
    return std::move(made_);
}

void require_label(std::string_view text) {
    if (text.empty()) {
        throw bad_value("is empty");
    }
    if (text.size() > longest_label) {
        throw bad_value(fmt::format("is longer than {} bytes", longest_label));
    }
    if (text.find('\0') != std::string_view::npos) {
        throw bad_value("holds a zero byte");
    }
}

void require_within_plan(const subscribers::circuit& plan, subscribers::direction way) {
    if (plan.greatest[way] && plan.guaranteed[way] > plan.greatest[way]) {
        throw bad_value(fmt::format("the guaranteed rate of {} is above the greatest, {}",
                                    value::rate().print(plan.guaranteed[way]),
                                    value::rate().print(plan.greatest[way])));
    }
}

void require_below_rate(const subscribers::node& link, subscribers::direction way) {
    if (link.least[way] && link.least[way] > link.rate[way]) {
        throw bad_value(link.rate[way]
                            ? "is above the node's greatest rate, " + value::rate().print(link.rate[way])
                            : "a node that follows its link needs a greatest rate too");
    }
}

wire::ip_prefix parse_circuit_prefix(std::string_view text) {
    const std::optional<wire::ip_prefix> prefix = wire::parse_ip_prefix(text);
    const bool is_mapped = prefix && prefix->address.is_v4() && text.find(':') != std::string_view::npos;
    if (!prefix || (is_mapped && text.find('/') != std::string_view::npos)) {
        throw bad_value(
            quoted_text(text) +
            " is not an address or a prefix, such as 198.18.4.1, 198.18.5.0/29 or 2001:db8:4::/56");
    }
    return {prefix->network(), prefix->length};
}

}  // namespace aceline::config
