#include "drivers/ethdev/profiles.h"

#include <algorithm>

namespace aceline::drivers {
namespace {

constexpr verdict unknown = verdict::unknown;
constexpr verdict no = verdict::no;
using enum lro_report;

constexpr uint32_t intel_vf = good_unless_bad | virtual_function | fixed_link;

// To add a NIC, add its line here and its row in docs/bare-metal.md. The first that matches is used.
// clang-format off
constexpr nic_profile profile_table[] = {
    // driver         keeps CWR, LRO safe, LRO tells, buffers, per segment, least MSS, evidence, quirks
    {"net_ixgbe_vf",  no,      unknown, nothing,      32, 32, 256, "an 82599 was reported to clear CWR",
     intel_vf | filters_vlans | silent_resets | power_of_two_queues},
    {"net_ixgbe",     no,      unknown, nothing,      32, 32, 256, "an 82599 was reported to clear CWR",
     good_unless_bad},
    {"net_i40e",      no,      unknown, nothing,      64,  8, 256, "Linux sets masks that clear CWR",
     good_unless_bad},
    {"net_iavf",      no,      unknown, nothing,      64,  8, 256, "it has the masks of its i40e or ice",
     intel_vf},
    {"net_ice",       unknown, unknown, nothing,      64,  8,  64, "the driver's source", good_unless_bad},
    {"net_e1000_igb_vf", unknown, unknown, nothing,   64,  8, 256, "the driver's source",
     intel_vf | filters_vlans | silent_resets},
    {"net_e1000_igb", unknown, unknown, nothing,      64,  8, 256, "the driver's source", good_unless_bad},
    {"net_e1000_em",  unknown, unknown, nothing,      16, 16, 256, "run on QEMU's e1000e",
     one_queue | good_unless_bad | fixed_link},
    {"net_igc",       unknown, unknown, nothing,      64,  8, 256, "the driver's source", good_unless_bad},
    {"mlx5",          unknown, unknown, frame_share,  32, 32, 256, "the driver's source",
     firmware_keeps_link | lro_fills_slots | shared_with_kernel},
    {"net_bnxt",      unknown, unknown, nothing,      31, 31, 256, "the driver's source", unreported_limit},
    {"net_hns3",      unknown, no,      segment_size, 63,  7, 256, "its LRO was reported to zero the TOS"},
    {"net_ena",       unknown, unknown, nothing,      16, 16, 256, "the driver's source",
     tso_ipv4_only | checksums_ipv4_only | power_of_two_rings | needs_timers | fixed_link},
    {"net_gve",       no,      unknown, nothing,       1,  1, 256, "the driver's source",
     offloads_in_software | fixed_link},
    {"net_virtio",    no,      unknown, segment_size, 64, 64,  64, "a Linux host keeps CWR on one segment",
     partial_checksums | fixed_link},
    {"net_vmxnet3",   unknown, unknown, segment_size, 24, 16, 256, "run on QEMU's vmxnet3",
     power_of_two_queues | tso_sums_ip_header | fixed_link},
    {"net_vhost",     no,      unknown, segment_size, 64, 64,  64, "a Linux guest keeps CWR on one segment",
     partial_checksums | tso_by_argument | fixed_link},
    {"net_af_packet", unknown, unknown, nothing,      64, 64, 256, "run on veth", any_mtu | fixed_queues},
    {"net_af_xdp",    unknown, unknown, nothing,       1,  1, 256, "run on veth", fixed_queues},
    {"net_tap",       unknown, unknown, nothing,      16, 16, 256, "run on Linux", offloads_in_software},
    {"net_memif",     unknown, unknown, nothing,      16, 16, 256, "run against itself",
     any_mtu | unmaps_rings | fixed_link},
    {"net_pcap",      unknown, unknown, nothing,      64, 64, 256, "run on files", sends_chains | fixed_queues},
    {"net_ring",      unknown, unknown, nothing,      64, 64, 256, "the driver's source"},
    {"net_null",      unknown, unknown, nothing,      64, 64, 256, "the driver's source", sends_chains},
};
// clang-format on

}  // namespace

nic_profile profile_of(std::string_view driver) {
    const auto* found = std::ranges::find_if(
        profile_table, [&](const nic_profile& profile) { return driver.starts_with(profile.driver); });
    return found != std::end(profile_table) ? *found : nic_profile{};
}

std::span<const nic_profile> known_profiles() {
    return profile_table;
}

}  // namespace aceline::drivers
