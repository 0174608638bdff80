// Every difference between the DPDK releases that we build with, from 22.11 on.
#pragma once

#include <rte_version.h>

#if RTE_VERSION < RTE_VERSION_NUM(23, 11, 0, 0)
#define rte_eth_bond_member_add rte_eth_bond_slave_add
#define rte_eth_bond_active_members_get rte_eth_bond_active_slaves_get
#define rte_eth_bond_8023ad_member_info rte_eth_bond_8023ad_slave_info
#endif

namespace aceline::drivers::dpdk_release {

inline constexpr bool since_23_11 = RTE_VERSION >= RTE_VERSION_NUM(23, 11, 0, 0);

// ethdev refuses an RSS key of any size but the one that the driver reports, even if that is zero.
inline constexpr bool checks_rss_key_size = since_23_11;
// Without hugepages, each 4 KB page takes one of vfio's limited DMA mappings.
inline constexpr bool maps_each_page = since_23_11;

}  // namespace aceline::drivers::dpdk_release
