#include "test/drivers/stand_in/families.h"

#include <algorithm>
#include <vector>

namespace aceline::stand_in {
namespace {

family intel_700_series(const char* driver, uint16_t least_mss) {
    return {.driver = driver,
            .key_size = 52,
            .table_size = 512,
            .ring = {.nb_max = 4096, .nb_min = 64, .nb_align = 32, .nb_seg_max = 255, .nb_mtu_seg_max = 8},
            .least_mss = least_mss,
            .frees = freeing::on_reuse,
            .calls_everything_good = true};
}

family intel_adaptive_vf() {
    family made = intel_700_series("net_iavf", 256);
    made.table_size = 64;
    made.untrusted_vf = true;
    return made;
}

family intel_82599(const char* driver, bool vf) {
    return {.driver = driver,
            .max_mtu = 9710,
            .ring = {.nb_max = 4096, .nb_min = 32, .nb_align = 8, .nb_seg_max = 40, .nb_mtu_seg_max = 40},
            .most_buffers = 40,
            .most_buffers_in_a_segment = 40,
            .ring_multiple = 32,
            .cwr = nic::cwr_habit::not_on_last,
            .frees = freeing::on_reuse,
            .power_of_two_queues = vf,
            .calls_everything_good = true,
            .one_full_ring_stops_all = true,
            .pauses = !vf,
            .untrusted_vf = vf,
            .needs_vlan_filters = vf};
}

std::vector<family> all_families() {
    constexpr uint64_t without_ip_checksum =
        RTE_ETH_TX_OFFLOAD_MULTI_SEGS | RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_TCP_TSO;
    return {
        {.driver = "mlx5_pci",
         .receive_offloads = RTE_ETH_RX_OFFLOAD_CHECKSUM | RTE_ETH_RX_OFFLOAD_TCP_LRO,
         .max_frame = 65536,
         .max_mtu = UINT16_MAX,
         .table_size = 512,
         .ring = {.nb_max = UINT16_MAX, .nb_align = 1, .nb_seg_max = 40, .nb_mtu_seg_max = 40},
         .most_buffers = 40,
         .most_buffers_in_a_segment = 40,
         .checksum_seed = seed::anything},
        intel_700_series("net_ice", 64),
        intel_700_series("net_i40e", 256),
        intel_adaptive_vf(),
        intel_82599("net_ixgbe", false),
        intel_82599("net_ixgbe_vf", true),
        {.driver = "net_bnxt",
         .max_frame = 9600,
         .max_mtu = 9574,
         .ring = {.nb_max = 4096, .nb_min = 16, .nb_align = 1},
         .most_buffers = 31,
         .most_buffers_in_a_segment = 31,
         .checksum_seed = seed::anything},
        {.driver = "net_ena",
         .max_frame = 9234,
         .max_mtu = 9216,
         .ring = {.nb_max = 1024, .nb_min = 128, .nb_align = 1, .nb_seg_max = 17, .nb_mtu_seg_max = 17},
         .most_buffers = 16,
         .most_buffers_in_a_segment = 16,
         .power_of_two_rings = true,
         .offloads_ipv6 = false,
         .has_filters = false},
        // On a network whose MTU is 1500. It has no tx_prepare, and may yet want the seed.
        {.driver = "net_gve",
         .receive_offloads = 0,
         .transmit_offloads = without_ip_checksum,
         .max_frame = 1514,
         .max_mtu = 1500,
         .key_size = 0,
         .table_size = 0,
         .hashes = false,
         .ring = {.nb_max = 1024, .nb_min = 1024, .nb_align = 1},
         .checksum_seed = seed::anything,
         .sends_chains_wrongly = true,
         .has_filters = false},
        {.driver = "net_virtio",
         .receive_offloads = RTE_ETH_RX_OFFLOAD_TCP_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM,
         .transmit_offloads = without_ip_checksum,
         .ring = {.nb_max = 32768, .nb_min = 32, .nb_align = 1},
         .most_buffers_in_a_segment = 255},
        {.driver = "net_vmxnet3",
         .transmit_offloads = without_ip_checksum,
         .max_frame = 16384,
         .max_mtu = 9000,
         .key_size = 0,
         .table_size = 0,
         .ring = {.nb_max = 4096, .nb_min = 512, .nb_align = 1, .nb_seg_max = 255, .nb_mtu_seg_max = 16},
         .most_buffers = 24,
         .most_buffers_in_a_segment = 16,
         .power_of_two_queues = true},
    };
}

}  // namespace

std::span<const family> families() {
    static const std::vector<family> all = all_families();
    return all;
}

const family& family_named(std::string_view driver) {
    return *std::ranges::find(families(), driver, &family::driver);
}

}  // namespace aceline::stand_in
