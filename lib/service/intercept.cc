#include "service/intercept.h"

#include <algorithm>

namespace aceline::service {
namespace {

template <class Item, class Test>
bool unset_or_any(const std::vector<Item>& items, Test test) {
    for (const Item& item : items) {
        if (test(item)) {
            return true;
        }
    }
    return items.empty();
}

}  // namespace

bool matches(const intercept_rule& rule, const wire::flow_key& client) {
    // A tag with the id 0 names no VLAN, so the one inside it counts.
    const uint32_t ids = client.zone.raw & 0xffffff;
    const uint32_t outer_vlan = ids >> 12 != 0 ? ids >> 12 : ids;
    return unset_or_any(rule.ports,
                        [&](port_range ports) {
                            return ports.first <= client.local_port && client.local_port <= ports.last;
                        }) &&
           (!rule.from || *rule.from == client.zone.port()) &&
           unset_or_any(rule.vlans, [&](uint16_t vlan) { return vlan == outer_vlan; }) &&
           unset_or_any(rule.servers,
                        [&](const auto& prefix) { return prefix.contains(client.local_address); }) &&
           unset_or_any(rule.clients,
                        [&](const auto& prefix) { return prefix.contains(client.remote_address); });
}

const intercept_rule* rule_for(const inline_settings& config, const wire::flow_key& client) {
    const auto applies = [&](const intercept_rule& rule) { return matches(rule, client); };
    const auto first = std::ranges::find_if(config.intercept, applies);
    return first != config.intercept.end() && std::ranges::none_of(config.exclude, applies) ? &*first
                                                                                            : nullptr;
}

}  // namespace aceline::service
