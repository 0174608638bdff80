// Finds the `egress.subscribers` of an upload port that look for the subscribers among the destinations.
#include <fmt/core.h>

#include <algorithm>

#include "config/sections.h"

namespace aceline::config {
namespace {

bool overlap(const wire::ip_prefix& one, const wire::ip_prefix& other) {
    return one.contains(other.address) || other.contains(one.address);
}

bool any_overlaps(std::span<const aqm::subscriber> list, const wire::ip_prefix& prefix) {
    return std::ranges::any_of(list,
                               [&](const aqm::subscriber& rule) { return overlap(rule.prefix, prefix); });
}

// Whether a link or a route of another port holds each prefix, and none of this port has a part of one.
bool is_routed_elsewhere(const net::settings& network, uint16_t port, std::span<const aqm::subscriber> list) {
    std::vector<wire::ip_prefix> own;
    std::vector<wire::ip_prefix> others;
    for (const net::interface_settings& interface : network.interfaces) {
        for (const wire::ip_prefix& link : interface.addresses) {
            (interface.port == port ? own : others).push_back(link);
        }
    }
    for (const auto& route : network.routes) {
        if (route.to.length != 0) {
            (port_towards(network, route.via) == port ? own : others).push_back(route.to);
        }
    }
    return std::ranges::none_of(own, [&](const auto& prefix) { return any_overlaps(list, prefix); }) &&
           std::ranges::all_of(list, [&](const aqm::subscriber& rule) {
               return std::ranges::any_of(others, [&](const wire::ip_prefix& prefix) {
                   return prefix.length <= rule.prefix.length && prefix.contains(rule.prefix.address);
               });
           });
}

// A wire has no routes, so only the rules and the ports' names tell on which side the clients are.
bool faces_the_servers(const pipeline::settings& settings, uint16_t port, uint16_t opposite) {
    const std::vector<aqm::subscriber>& list = settings.ports[port].egress.subscribers;
    bool is_entered_opposite = false;
    for (const service::intercept_rule& rule : settings.services.inline_mode->intercept) {
        if (rule.from == port || std::ranges::any_of(rule.servers, [&](const auto& prefix) {
                return any_overlaps(list, prefix);
            })) {
            return false;
        }
        is_entered_opposite = is_entered_opposite || rule.from == opposite;
    }
    const std::string name = lower_case(settings.ports[port].name);
    return is_entered_opposite ||
           std::ranges::any_of(std::array{"wan", "core", "internet", "upstream", "uplink"},
                               [&](const char* usual) { return name.starts_with(usual); });
}

}  // namespace

std::optional<std::string> doubt_about_match(const pipeline::settings& settings, uint16_t port) {
    const std::vector<aqm::subscriber>& list = settings.ports[port].egress.subscribers;
    if (list.empty()) {
        return std::nullopt;
    }
    const auto warning = [&](const std::string& verdict) {
        return fmt::format(
            "the egress.subscribers of port '{}' match the destination, and {}; for upload plans add "
            "`subscriber_match: source`",
            settings.ports[port].name, verdict);
    };
    const std::optional<service::inline_settings>& wire = settings.services.inline_mode;
    if (!wire || std::ranges::count(wire->sides, port, &service::inline_side::port) == 0) {
        return is_routed_elsewhere(settings.net, port, list)
                   ? std::optional(warning("can never match, as those addresses are behind another port"))
                   : std::nullopt;
    }
    const uint16_t opposite = wire->sides[wire->sides[0].port == port ? 1 : 0].port;
    const pipeline::port_settings& other = settings.ports[opposite];
    if (port_towards(settings.net, list.front().prefix.address) == port) {
        return std::nullopt;
    }
    if (faces_the_servers(settings, port, opposite)) {
        return warning("can never match if the subscribers are behind port '" + other.name + "'");
    }
    const bool is_mirrored = other.egress.subscriber_match == aqm::subscriber_key::destination &&
                             std::ranges::any_of(list, [&](const auto& rule) {
                                 return any_overlaps(other.egress.subscribers, rule.prefix);
                             });
    if (is_mirrored && !faces_the_servers(settings, opposite, port)) {
        return warning("so do those of port '" + other.name +
                       "' for the same addresses: one list can never match");
    }
    return std::nullopt;
}

}  // namespace aceline::config
