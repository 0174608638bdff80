// Which flows inline mode splits. Keys are those of the client's leg: the server is `local`.
#pragma once

#include "service/settings.h"
#include "wire/flow_key.h"

namespace aceline::service {

bool matches(const intercept_rule& rule, const wire::flow_key& client);
// The first rule of `intercept` that matches. Null if there is none, or the flow is excluded.
const intercept_rule* rule_for(const inline_settings& config, const wire::flow_key& client);

inline const tcp::profile& profile_for(const inline_settings& config, const intercept_rule& rule,
                                       uint32_t side) {
    const std::optional<tcp::profile>& own = rule.profiles[side];
    return own ? *own : config.sides[side].profile;
}

// The key of a flow's other leg, which is on `port`.
constexpr wire::flow_key across(const wire::flow_key& key, uint16_t port) {
    constexpr uint32_t vlan_bits = 0xffffff;
    return {key.remote_address,
            key.local_address,
            key.remote_port,
            key.local_port,
            {wire::zone_id::of(port, {}).raw | (key.zone.raw & vlan_bits)}};
}

}  // namespace aceline::service
