#include "drivers/ethdev/bond.h"

#ifdef ACELINE_WITHOUT_BONDING

#include "base/error.h"

namespace aceline::drivers {

uint16_t make_lacp_bond(std::span<const uint16_t> /*members*/) {
    throw input_error("bond: this program was built without DPDK's bonding driver");
}

unsigned distributing_members(uint16_t /*bond*/) {
    return 0;
}

}  // namespace aceline::drivers

#else

#include <rte_eth_bond.h>
#include <rte_eth_bond_8023ad.h>
#include <rte_ethdev.h>

#include <algorithm>
#include <array>
#include <string>

#include "drivers/eal/dpdk_release.h"
#include "drivers/ethdev/checked.h"

namespace aceline::drivers {

uint16_t make_lacp_bond(std::span<const uint16_t> members) {
    const std::string name = "net_bonding" + std::to_string(members.front());
    const auto node = static_cast<uint8_t>(std::max(rte_eth_dev_socket_id(members.front()), 0));
    const auto bond = static_cast<uint16_t>(
        checked(rte_eth_bond_create(name.c_str(), BONDING_MODE_8023AD, node), "create the bond"));
    checked(rte_eth_bond_xmit_policy_set(bond, BALANCE_XMIT_POLICY_LAYER34), "set the bond's hash");
    for (const uint16_t member : members) {
        checked(rte_eth_bond_member_add(bond, member), "add a member to the bond");
    }
    return bond;
}

unsigned distributing_members(uint16_t bond) {
    std::array<uint16_t, RTE_MAX_ETHPORTS> active{};
    const int count = std::max(rte_eth_bond_active_members_get(bond, active.data(), active.size()), 0);
    return static_cast<unsigned>(std::count_if(active.begin(), active.begin() + count, [&](uint16_t member) {
        struct rte_eth_bond_8023ad_member_info info{};
        return rte_eth_bond_8023ad_member_info(bond, member, &info) == 0 &&
               (info.actor_state & STATE_DISTRIBUTING) != 0;
    }));
}

}  // namespace aceline::drivers

#endif
