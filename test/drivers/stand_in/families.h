// The limits and habits of DPDK's drivers for real NICs, as read in their source.
#pragma once

#include <rte_ethdev.h>

#include <span>

#include "drivers/emulated/nic.h"

namespace aceline::stand_in {

// When the mbufs of a frame that has left are freed.
enum class freeing : uint8_t {
    on_reuse,    // when their descriptors are written again, a whole ring later
    in_batches,  // by a later transmit, once 32 descriptors are done
};

// What the NIC expects to find in the TCP checksum field.
enum class seed : uint8_t {
    anything,       // the driver has no tx_prepare
    pseudo_header,  // from tx_prepare: without the length for TSO
};

struct family {
    const char* driver;
    uint64_t receive_offloads = RTE_ETH_RX_OFFLOAD_CHECKSUM | RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
    uint64_t transmit_offloads = RTE_ETH_TX_OFFLOAD_MULTI_SEGS | RTE_ETH_TX_OFFLOAD_IPV4_CKSUM |
                                 RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_TCP_TSO;
    uint32_t max_frame = 9728;
    uint16_t max_mtu = 9702;
    uint16_t queues = 16;
    uint8_t key_size = 40;
    uint16_t table_size = 128;
    bool hashes = true;
    rte_eth_desc_lim ring{.nb_max = 4096, .nb_min = 64, .nb_align = 32};  // as reported

    // What is true, reported or not.
    uint16_t most_buffers = 255;  // in a super-segment
    uint16_t most_buffers_in_a_segment = 8;
    uint16_t least_mss = 1;
    uint16_t ring_multiple = 1;
    nic::cwr_habit cwr = nic::cwr_habit::first_only;
    freeing frees = freeing::in_batches;
    seed checksum_seed = seed::pseudo_header;

    bool power_of_two_rings = false;
    bool power_of_two_queues = false;
    bool offloads_ipv6 = true;
    bool sends_chains_wrongly = false;
    bool calls_everything_good = false;
    bool one_full_ring_stops_all = false;  // unless rx_drop_en is set
    bool pauses = false;                   // by default
    bool has_filters = true;               // or else every call about them is ENOTSUP
    bool untrusted_vf = false;             // promiscuous calls succeed and do nothing
    bool needs_vlan_filters = false;
};

std::span<const family> families();
const family& family_named(std::string_view driver);

}  // namespace aceline::stand_in
