#include <algorithm>

#include "config/sections.h"

namespace aceline::config {
namespace {

value_type<service::port_range> tcp_ports() {
    const auto parse = [port = value::integer<uint16_t>(1)](std::string_view text) {
        std::string range(text);
        std::erase(range, ' ');
        const size_t dash = range.find('-');
        const bool is_range = dash != std::string::npos && dash != 0;
        const uint16_t first = port.parse(is_range ? range.substr(0, dash) : text);
        const uint16_t last = is_range ? port.parse(range.substr(dash + 1)) : first;
        if (last < first) {
            throw bad_value(quoted_text(text) + " ends before it begins");
        }
        return service::port_range{first, last};
    };
    const auto print = [](const service::port_range& range) {
        return std::to_string(range.first) +
               (range.last == range.first ? "" : '-' + std::to_string(range.last));
    };
    return {parse, print, {.name = "port range", .pattern = R"(\d+( *- *\d+)?)", .takes_numbers = true}};
}

std::vector<service::intercept_rule> read_rules(const std::vector<block>& list,
                                                const value_type<uint16_t>& side) {
    std::vector<service::intercept_rule> rules;
    for (const block& keys : list) {
        service::intercept_rule& rule = rules.emplace_back();
        keys.read("ports", rule.ports, tcp_ports(), "The server's TCP ports, or ranges such as 8000-8099.");
        keys.read("clients", rule.clients, value::prefix(), "The client's addresses.");
        keys.read("servers", rule.servers, value::prefix(), "The server's addresses.");
        keys.read("vlans", rule.vlans, value::integer<uint16_t>(0, 4094), "Outer VLAN ids. 0 is untagged.");
        keys.read("from", rule.from, side, "The port on which the client's SYN arrives.");
    }
    return rules;
}

}  // namespace

std::optional<service::inline_settings> read_inline(const block& parent, const surroundings& known,
                                                    std::string default_state_file) {
    const std::optional<block> keys =
        parent.optional_child("inline", "Be a bump in the wire between two ports.");
    if (!keys) {
        return std::nullopt;
    }
    std::vector<std::string> names;
    for (const pipeline::port_settings& port : known.ports) {
        names.push_back(port.name);
    }
    const value_type<uint16_t> port = value::reference("port", names).as<uint16_t>();
    std::vector<uint16_t> between;
    const bool named = keys->require("between", between, port, "The two ports. They need no addresses.");
    const bool paired = named && between.size() == 2 && between[0] != between[1];
    if (named && !paired && !between.empty()) {
        keys->complain("between", "must name two different ports, as in [lan, wan]");
    }

    service::inline_settings wire{.state_file = std::move(default_state_file)};
    const block profiles =
        keys->child("profiles", "The profile of the leg on each port, by the port's name.");
    if (profiles.describing()) {
        known.profiles.choose(profiles, "NAME", "The profile of the leg on this port.");
    }
    for (uint16_t index = 0; index < names.size() && !profiles.describing(); ++index) {
        if (!paired) {
            known.profiles.choose(profiles, names[index]);
        } else if (index == between[0] || index == between[1]) {
            service::inline_side& side = wire.sides[index == between[0] ? 0 : 1];
            side = {index, known.profiles.choose(profiles, names[index])};
            known.check_signal(profiles, names[index], side.profile, index);
        } else {
            profiles.refuse(names[index], "is not one of the ports in `between`");
        }
    }
    const value_type<uint16_t> side = port.checked([&](uint16_t index) {
        if (paired && std::ranges::count(between, index) == 0) {
            throw bad_value("is not one of the ports in `between`");
        }
    });
    wire.intercept = read_rules(
        keys->list("intercept",
                   "Split the flows that match all parts of one of these rules. The rest is bridged."),
        side);
    wire.exclude =
        read_rules(keys->list("exclude", "Bridge the flows that match one of these, in any case."), side);
    keys->read("state_file", wire.state_file, value::text(),
               "A record of split flows that outlives a crash, so that they are reset and never bridged. "
               "Unless set, beside control.socket; \"\" is none.");
    keys->read("propagate_link", wire.propagate_link, value::boolean(),
               "When one port loses its link, take the other down.");
    return wire;
}

}  // namespace aceline::config
