// Debian ships no header for writing a driver. So this program defines ethdev's control calls itself, in
// place of the shared library's, and answers as ethdev and the card's driver would.
#include <dlfcn.h>
#include <gtest/gtest.h>
#include <rte_malloc.h>

#include <bit>

#include "drivers/eal/dpdk_release.h"
#include "test/drivers/stand_in/card.h"

using aceline::stand_in::card;

size_t aceline::stand_in::largest_block = SIZE_MAX;

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" {

void* rte_malloc_socket(const char* type, size_t size, unsigned alignment, int node) {
    using allocator = void* (*)(const char*, size_t, unsigned, int);
    static const auto real = reinterpret_cast<allocator>(dlsym(RTLD_NEXT, "rte_malloc_socket"));
    return size > aceline::stand_in::largest_block ? nullptr : real(type, size, alignment, node);
}

int rte_eth_dev_get_port_by_name(const char* name, uint16_t* port) {
    const std::optional<uint16_t> found = card::port_named(name);
    *port = found.value_or(0);
    return found ? 0 : -ENODEV;
}

int rte_eth_dev_info_get(uint16_t port, rte_eth_dev_info* info) {
    const auto& habits = card::at(port).habits;
    *info = {};
    info->driver_name = habits.driver;
    info->max_rx_pktlen = habits.max_frame;
    info->max_mtu = habits.max_mtu;
    info->max_lro_pkt_size = 65280;
    info->max_rx_queues = info->max_tx_queues = habits.queues;
    info->rx_offload_capa = habits.receive_offloads;
    info->tx_offload_capa = habits.transmit_offloads;
    info->hash_key_size = habits.key_size;
    info->reta_size = habits.table_size;
    info->flow_type_rss_offloads = habits.hashes ? RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP : 0;
    info->rx_desc_lim = info->tx_desc_lim = habits.ring;
    return 0;
}

int rte_eth_dev_socket_id(uint16_t /*port*/) {
    return -1;
}

int rte_eth_dev_configure(uint16_t port, uint16_t receiving, uint16_t sending, const rte_eth_conf* wanted) {
    card& nic = card::at(port);
    const rte_eth_rss_conf& rss = wanted->rx_adv_conf.rss_conf;
    const bool checks_key = nic.habits.key_size != 0 || aceline::drivers::dpdk_release::checks_rss_key_size;
    if (receiving != sending || receiving > nic.habits.queues || wanted->rxmode.mtu > nic.habits.max_mtu ||
        (wanted->rxmode.offloads & ~nic.habits.receive_offloads) != 0 ||
        (wanted->txmode.offloads & ~nic.habits.transmit_offloads) != 0 ||
        (rss.rss_key != nullptr && checks_key && rss.rss_key_len != nic.habits.key_size)) {
        return -EINVAL;
    }
    nic.configuration = *wanted;
    nic.key.assign(rss.rss_key, rss.rss_key + rss.rss_key_len);
    for (uint16_t index = 0; index < receiving; ++index) {
        nic.queues.emplace_back(nic, index);
    }
    return 0;
}

int rte_eth_dev_set_mtu(uint16_t port, uint16_t mtu) {
    return card::at(port).configuration && mtu <= card::at(port).habits.max_mtu ? 0 : -EINVAL;
}

int rte_eth_dev_adjust_nb_rx_tx_desc(uint16_t port, uint16_t* receiving, uint16_t* sending) {
    const rte_eth_desc_lim& limits = card::at(port).habits.ring;
    for (uint16_t* size : {receiving, sending}) {
        const int aligned = (*size + limits.nb_align - 1) / limits.nb_align * limits.nb_align;
        *size = static_cast<uint16_t>(std::clamp<int>(aligned, limits.nb_min, limits.nb_max));
    }
    return 0;
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t /*queue*/, uint16_t size, unsigned /*node*/,
                           const rte_eth_rxconf* wanted, rte_mempool* /*pool*/) {
    const card& nic = card::at(port);
    if (nic.habits.one_full_ring_stops_all && nic.queues.size() > 1) {
        EXPECT_TRUE(wanted != nullptr && wanted->rx_drop_en != 0) << "one slow worker would stop the others";
    }
    return nic.habits.power_of_two_rings && !std::has_single_bit(size) ? -EINVAL : 0;
}

int rte_eth_tx_queue_setup(uint16_t port, uint16_t queue, uint16_t size, unsigned /*node*/,
                           const rte_eth_txconf* /*wanted*/) {
    card& nic = card::at(port);
    nic.queues.at(queue).ring_size = size;
    const bool refused =
        size % nic.habits.ring_multiple != 0 || (nic.habits.power_of_two_rings && !std::has_single_bit(size));
    return refused ? -EINVAL : 0;
}

int rte_eth_dev_start(uint16_t port) {
    card& nic = card::at(port);
    if (nic.habits.power_of_two_queues && !std::has_single_bit(nic.queues.size())) {
        return -EIO;
    }
    nic.start();
    return 0;
}

int rte_eth_dev_stop(uint16_t port) {
    card::at(port).stop();
    return 0;
}

int rte_eth_dev_close(uint16_t /*port*/) {
    return 0;
}

int rte_eth_dev_rss_reta_update(uint16_t port, rte_eth_rss_reta_entry64* groups, uint16_t size) {
    card& nic = card::at(port);
    if (size != nic.habits.table_size) {
        return -EINVAL;
    }
    for (size_t i = 0; i < size; ++i) {
        const rte_eth_rss_reta_entry64& group = groups[i / RTE_ETH_RETA_GROUP_SIZE];
        EXPECT_EQ(group.mask >> i % RTE_ETH_RETA_GROUP_SIZE & 1, 1U);
        nic.table.push_back(group.reta[i % RTE_ETH_RETA_GROUP_SIZE]);
    }
    return 0;
}

int rte_eth_macaddr_get(uint16_t port, rte_ether_addr* address) {
    *address = std::bit_cast<rte_ether_addr>(card::at(port).mac);
    return 0;
}

int rte_eth_promiscuous_enable(uint16_t port) {
    card& nic = card::at(port);
    nic.promiscuous = nic.habits.has_filters && !nic.habits.untrusted_vf;
    return nic.habits.has_filters ? 0 : -ENOTSUP;
}

int rte_eth_allmulticast_enable(uint16_t port) {
    card& nic = card::at(port);
    nic.all_multicast = nic.habits.has_filters && !nic.habits.untrusted_vf;
    return nic.habits.has_filters ? 0 : -ENOTSUP;
}

int rte_eth_dev_set_mc_addr_list(uint16_t port, rte_ether_addr* groups, uint32_t count) {
    card& nic = card::at(port);
    nic.groups.clear();
    for (const rte_ether_addr& group : std::span(groups, count)) {
        nic.groups.push_back(std::bit_cast<aceline::wire::mac_address>(group));
    }
    return nic.habits.has_filters ? 0 : -ENOTSUP;
}

int rte_eth_dev_vlan_filter(uint16_t port, uint16_t vlan, int on) {
    card& nic = card::at(port);
    if ((nic.configuration->rxmode.offloads & RTE_ETH_RX_OFFLOAD_VLAN_FILTER) == 0) {
        return -ENOSYS;
    }
    if (on != 0) {
        nic.vlans.insert(vlan);
    } else {
        nic.vlans.erase(vlan);
    }
    return 0;
}

int rte_eth_dev_flow_ctrl_get(uint16_t port, rte_eth_fc_conf* flow) {
    flow->mode = card::at(port).pauses ? RTE_ETH_FC_FULL : RTE_ETH_FC_NONE;
    return 0;
}

int rte_eth_dev_flow_ctrl_set(uint16_t port, rte_eth_fc_conf* flow) {
    card::at(port).pauses = flow->mode != RTE_ETH_FC_NONE;
    return 0;
}

int rte_eth_link_get_nowait(uint16_t port, rte_eth_link* link) {
    link->link_speed = RTE_ETH_SPEED_NUM_25G;
    link->link_status = card::at(port).link_up ? RTE_ETH_LINK_UP : RTE_ETH_LINK_DOWN;
    return 0;
}

int rte_eth_stats_get(uint16_t port, rte_eth_stats* stats) {
    const card& nic = card::at(port);
    stats->opackets = nic.statistics_fail ? 0 : nic.frames_sent;
    return nic.statistics_fail ? -EIO : 0;
}

int rte_eth_dev_callback_register(uint16_t port, rte_eth_event_type event, rte_eth_dev_cb_fn call,
                                  void* argument) {
    card::at(port).callbacks[event] = {call, argument};
    return 0;
}

int rte_eth_dev_callback_unregister(uint16_t port, rte_eth_event_type event, rte_eth_dev_cb_fn /*call*/,
                                    void* /*argument*/) {
    card::at(port).callbacks.erase(event);
    return 0;
}

}  // extern "C"
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
