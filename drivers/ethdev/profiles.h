// What is known of each driver's offloads beyond what it reports. A default is the safe choice.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

namespace aceline::drivers {

enum class verdict : uint8_t { unknown, yes, no };

// What a driver's LRO leaves in tso_segsz.
enum class lro_report : uint8_t {
    nothing,
    segment_size,
    frame_share,  // the merged frame's length, headers included, over the number of segments
};

enum quirk : uint32_t {
    sends_chains = 1 << 0,  // though it does not say so
    any_mtu = 1 << 1,       // it reports 1500 as its most, and carries more
    fixed_queues = 1 << 2,  // frames arrive on all of its queues, polled or not
    power_of_two_queues = 1 << 3,
    offloads_in_software = 1 << 4,  // no faster than our own, or wrong for some frames
    partial_checksums = 1 << 5,     // with RX checksum offload, frames arrive with the checksum left undone
    tso_by_argument = 1 << 6,       // `tso=1` gives it TSO that it does not report
    tso_sums_ip_header = 1 << 7,    // though it has no IPv4 checksum offload
    tso_ipv4_only = 1 << 8,
    one_queue = 1 << 9,      // it reports two, which share one checksum context
    unmaps_rings = 1 << 10,  // when its peer leaves: see unmap_guard.h
    power_of_two_rings = 1 << 11,
    good_unless_bad = 1 << 12,      // it calls a checksum good that the NIC never looked at
    checksums_ipv4_only = 1 << 13,  // it reports the offload if either family has it
    needs_timers = 1 << 14,         // its watchdog runs only from rte_timer_manage
    unreported_limit = 1 << 15,     // a longer chain than its profile's blocks the queue
    fixed_link = 1 << 16,           // it cannot take its link down
    firmware_keeps_link = 1 << 17,  // it says that the link is down, and the neighbour may not see it
    virtual_function = 1 << 18,     // the PF may grant promiscuous mode and do nothing
    filters_vlans = 1 << 19,        // it receives only the VLANs that were asked for
    lro_fills_slots = 1 << 20,      // with LRO, each slot of the ring takes the buffers of the largest frame
    shared_with_kernel = 1 << 21,
    silent_resets = 1 << 22,  // a reset by its PF may show only as a link that goes and returns
};

struct nic_profile {
    std::string_view driver;  // how DPDK's name for the driver starts
    verdict tso_keeps_cwr = verdict::unknown;
    verdict lro_respects_ecn = verdict::unknown;
    lro_report lro = lro_report::nothing;
    // The driver's own limits apply too.
    uint16_t max_buffers = 16;
    uint16_t max_buffers_per_segment = 8;
    uint16_t min_mss = 256;
    std::string_view evidence = "nothing is known of this driver";
    uint32_t quirks = 0;

    bool has(quirk wanted) const { return (quirks & wanted) != 0; }
};

// The safe one, for a driver that is not listed.
nic_profile profile_of(std::string_view driver);
std::span<const nic_profile> known_profiles();

}  // namespace aceline::drivers
