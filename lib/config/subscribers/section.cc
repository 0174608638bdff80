// The `subscribers` block, with its circuits and nodes as lists of blocks or in files of their own.
#include <algorithm>

#include "base/error.h"
#include "config/subscribers/network_builder.h"

namespace aceline::config {
namespace {

// Beyond this many mistakes, the rest of a long list is not read.
constexpr size_t enough_mistakes = 1000;

value_type<wire::ip_prefix> circuit_prefix() {
    value_type<wire::ip_prefix> type = value::prefix();
    type.parse = parse_circuit_prefix;
    return type;
}

value_type<bit_rate> shaped_rate() {
    return value::rate().checked([](bit_rate rate) {
        if (rate && rate < subscribers::least_rate) {
            throw bad_value("the least rate is 8kbit");
        }
    });
}

// A rate that is absent unless it is set, and that is never `unlimited`.
void read_floor(const block& keys, std::string_view key, bit_rate& rate, std::string_view help) {
    std::optional<bit_rate> set = rate ? std::optional(rate) : std::nullopt;
    if (keys.read(key, set, shaped_rate(), help) && !*set) {
        keys.complain(key, "cannot be unlimited; leave it out");
    }
    rate = set.value_or(bit_rate{});
}

template <class Action>
void check_at(const block& keys, std::string_view key, Action action) {
    try {
        action();
    } catch (const bad_value& wrong) {
        keys.complain(key, wrong.what());
    }
}

// Reads the file that `key` names. Its mistakes join those of the YAML.
template <class Reader>
void read_other_file(const block& keys, std::string_view key, const text_source& source,
                     network_builder& into, Reader reader) {
    mistakes found(source.path);
    try {
        check_at(keys, key, [&] { reader(source, into, found); });
    } catch (const input_error&) {  // it has given up, and `found` says why
        keys.include(key, found);
        return;
    }
    keys.include(key, found);
}

void read_node_blocks(const std::vector<block>& blocks, network_builder& into) {
    std::vector<node_draft> drafts;
    std::vector<block> sources;
    for (const block& keys : blocks) {
        if (keys.mistake_count() > enough_mistakes) {
            break;
        }
        node_draft draft{.line = keys.line()};
        std::optional<std::string> parent;
        keys.require("name", draft.node.name, label(), "Any text. No other node has it.");
        keys.read("parent", parent, label(), "The node above it. Unless set, it is at the top.");
        draft.parent = parent.value_or("");
        read_node_rates(keys, draft.node);
        if (!draft.node.name.empty()) {
            drafts.push_back(std::move(draft));
            sources.push_back(keys);
        }
    }
    into.set_nodes(std::move(drafts), [&](size_t draft, node_part part, const std::string& cause) {
        constexpr std::string_view keys[] = {"down", "up", "least_down", "least_up", "name", "parent"};
        sources[draft].complain(keys[static_cast<size_t>(part)], cause);
    });
}

void read_circuit_block(const block& keys, network_builder& into) {
    subscribers::circuit plan;
    std::optional<std::string> name;
    std::optional<std::string> parent;
    std::vector<wire::ip_prefix> prefixes;
    std::optional<word_pair> disciplines;
    std::optional<word_pair> signals;
    std::optional<size_t> profile;
    keys.require("id", plan.id, label(), "Any text. No other circuit has it.");
    keys.read("name", name, label(), "Any text.");
    keys.read("addresses", prefixes, circuit_prefix(), "Its addresses and prefixes. The longest match wins.");
    read_circuit_rates(keys, plan);
    keys.require("down");
    keys.require("up");
    keys.read("parent", parent, label(), "The node above it.");
    keys.read("aqm", disciplines, discipline_pair(),
              "Its queue discipline, or one each way as DOWN/UP. Unless set, the port's.");
    keys.read(
        "signal", signals, signal_pair(),
        "What its marks mean, or one each way as DOWN/UP. Unless set, the port's if the discipline has it.");
    keys.read("profile", profile, into.profile, "The profile of the legs that face it.");
    plan.name = name.value_or("");
    plan.profile = static_cast<uint16_t>(profile ? 1 + *profile : 0);
    into.saw_cake = into.saw_cake || names_cake(disciplines.value_or(word_pair{}));
    check_at(keys, "parent", [&] { plan.parent = into.parent_named(parent.value_or("")); });
    const std::string_view queue_key = signals ? "signal" : "aqm";
    check_at(keys, queue_key, [&] {
        plan.queue = into.queues.choose(disciplines.value_or(word_pair{}), signals.value_or(word_pair{}));
    });
    check_at(keys, profile ? "profile" : queue_key, [&] { into.queues.check_legs(plan); });
    if (plan.id.empty()) {
        return;
    }
    const auto [index, is_new] = into.add_circuit(plan.id, keys.line());
    if (!is_new) {
        keys.complain("id", "the circuit on line " + std::to_string(into.line_of(index)) +
                                " has this id too; give one circuit all of its addresses");
        return;
    }
    into.circuit(index) = std::move(plan);
    for (const wire::ip_prefix& prefix : prefixes) {
        check_at(keys, "addresses", [&, at = index] { into.add_prefix(prefix, at, keys.line()); });
    }
}

}  // namespace

value_type<std::string> label() {
    value_type<std::string> type = value::text();
    type.parse = [](std::string_view text) {
        require_label(without_blanks(text));
        return std::string(without_blanks(text));
    };
    type.form.may_be_in_quotes = true;
    type.form.verbatim = true;
    return type;
}

void read_node_rates(const block& keys, subscribers::node& link) {
    using subscribers::down, subscribers::up;
    keys.read("down", link.rate[down], shaped_rate(), "The most that all below it get together.");
    keys.read("up", link.rate[up], shaped_rate(), "The most that all below it send together.");
    read_floor(keys, "least_down", link.least[down],
               "If set, the node follows its link between this and `down`.");
    read_floor(keys, "least_up", link.least[up], "If set, the node follows its link between this and `up`.");
}

void read_circuit_rates(const block& keys, subscribers::circuit& plan) {
    using subscribers::down, subscribers::up;
    keys.read("down", plan.greatest[down], shaped_rate(), "Its greatest rate towards the subscriber.");
    keys.read("up", plan.greatest[up], shaped_rate(), "Its greatest rate from the subscriber.");
    read_floor(keys, "guaranteed_down", plan.guaranteed[down], "What it gets first under a full node.");
    read_floor(keys, "guaranteed_up", plan.guaranteed[up], "What it sends first under a full node.");
    check_at(keys, "guaranteed_down", [&] { require_within_plan(plan, down); });
    check_at(keys, "guaranteed_up", [&] { require_within_plan(plan, up); });
}

std::vector<std::string> read_circuits_and_nodes(const block& keys, const profile_table& profiles,
                                                 pipeline::settings& into) {
    into.services.circuit_profiles = profiles.all();
    network_builder builder({into.ports, into.subscribers.port, into.services}, profiles);
    const block::list_or_file circuits = keys.long_list_or_file(
        "circuits", "The circuits, or the path of a CSV file with them, from the folder of this file.");
    keys.require("circuits");
    const block::list_or_file nodes = keys.long_list_or_file(
        "topology", "The access points and sites, or the path of a JSON file with them.");
    std::string code_page(default_code_page);
    keys.read("code_page", code_page, value::text().checked(require_code_page),
              "The encoding of text in those files that is not Unicode.");

    const size_t mistakes_before = keys.mistake_count();
    if (nodes.file) {
        read_other_file(keys, "topology", {*nodes.file, code_page}, builder, read_topology_json);
    } else {
        read_node_blocks(nodes.blocks, builder);
    }
    if (keys.mistake_count() != mistakes_before) {
        builder.forgive_unknown_parents();
    }
    if (circuits.file) {
        read_other_file(keys, "circuits", {*circuits.file, code_page}, builder, read_circuits_csv);
    }
    for (const block& circuit : circuits.blocks) {
        if (keys.mistake_count() <= enough_mistakes) {
            read_circuit_block(circuit, builder);
        }
    }
    into.subscribers.network = std::make_shared<const subscribers::network>(builder.finish());
    return std::move(builder.notes);
}

}  // namespace aceline::config
