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

service::intercept_rule read_match(const block& keys, const value_type<uint16_t>& side) {
    service::intercept_rule rule;
    keys.read("ports", rule.ports, tcp_ports(), "The server's TCP ports, or ranges such as 8000-8099.");
    keys.read("clients", rule.clients, value::prefix(), "The client's addresses.");
    keys.read("servers", rule.servers, value::prefix(), "The server's addresses.");
    keys.read("vlans", rule.vlans, value::integer<uint16_t>(0, 4094), "Outer VLAN ids. 0 is untagged.");
    keys.read("from", rule.from, side, "The port on which the client's SYN arrives.");
    return rule;
}

// A map from the ports' names to profiles. `between` is empty if it was wrong. A side that the map leaves out
// gets the default profile if `all_sides` is set, and otherwise none.
std::array<std::optional<tcp::profile>, 2> read_side_profiles(const block& keys, const surroundings& known,
                                                              const std::vector<uint16_t>& between,
                                                              bool all_sides) {
    std::array<std::optional<tcp::profile>, 2> chosen;
    const auto choose = [&](std::string_view name, std::string_view help) {
        return all_sides ? &known.profiles.choose(keys, name, help)
                         : known.profiles.choose_if_set(keys, name, help);
    };
    if (keys.describing()) {
        choose("NAME", all_sides
                           ? "The profile of the leg on this port."
                           : "The profile of the leg on this port. Unless set, as in `inline.profiles`.");
        return chosen;
    }
    for (size_t index = 0; index < known.ports.size(); ++index) {
        const std::string& name = known.ports[index].name;
        if (!between.empty() && std::ranges::count(between, index) == 0) {
            keys.refuse(name, "is not one of the ports in `between`");
        } else if (const tcp::profile* leg = choose(name, {}); leg != nullptr && !between.empty()) {
            chosen[index == between[0] ? 0 : 1] = *leg;
            known.check_signal(keys, name, *leg, index);
        }
    }
    return chosen;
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

    if (!paired) {
        between.clear();
    }

    service::inline_settings wire{.state_file = std::move(default_state_file)};
    const auto profiles = read_side_profiles(
        keys->child("profiles", "The profile of the leg on each port, by the port's name."), known, between,
        true);
    for (size_t index = 0; index < between.size(); ++index) {
        wire.sides[index] = {between[index], profiles[index].value_or(tcp::profile{})};
    }
    const value_type<uint16_t> side = port.checked([&](uint16_t index) {
        if (paired && std::ranges::count(between, index) == 0) {
            throw bad_value("is not one of the ports in `between`");
        }
    });
    for (const block& rule :
         keys->list("intercept",
                    "Split the flows that match all parts of one of these rules. The rest is bridged.")) {
        wire.intercept.push_back(read_match(rule, side));
        wire.intercept.back().profiles = read_side_profiles(
            rule.child("profiles",
                       "Profiles for the flows whose first matching rule this is, by the port's name."),
            known, between, false);
    }
    for (const block& rule :
         keys->list("exclude", "Bridge the flows that match one of these, in any case.")) {
        wire.exclude.push_back(read_match(rule, side));
    }
    keys->read("state_file", wire.state_file, value::text(),
               "A record of split flows that outlives a crash, so that they are reset and never bridged. "
               "Unless set, beside control.socket; \"\" is none.");
    keys->read("propagate_link", wire.propagate_link, value::boolean(),
               "When one port loses its link, take the other down.");
    return wire;
}

}  // namespace aceline::config
