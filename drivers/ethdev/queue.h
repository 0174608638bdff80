// A worker's way to one DPDK port: it turns what a driver does into what pipeline::port_queue promises.
#pragma once

#include <atomic>
#include <optional>

#include "drivers/ethdev/packet_ring.h"
#include "drivers/ethdev/packet_socket.h"
#include "drivers/ethdev/profiles.h"
#include "pipeline/port.h"

namespace aceline::drivers {

// Which of the checksums that a driver calls good are believed.
enum class checksum_trust : uint8_t { all, plain_frames, none };

// What the queues of a port share with each other and with the control threads.
struct port_state {
    uint16_t id = 0;
    // Of a bond, or else the port itself. A bond would hand back a frame that it can never send as if it were
    // full.
    uint16_t first_member = 0;
    uint16_t mtu = 1500;
    std::optional<lro_report> lro;  // unset while the NIC's LRO is off
    bool sums_ip_header = true;     // the driver takes RTE_MBUF_F_TX_IP_CKSUM
    bool tso_needs_ip_sum = false;  // if it does not: we must fill it in
    bool sums_ipv6 = true;          // the driver takes RTE_MBUF_F_TX_TCP_CKSUM for IPv6
    checksum_trust trust = checksum_trust::all;
    bool chains_go_alone = false;  // in a burst, the driver would count one slot for each
    bool is_bond = false;
    bool unmaps_rings = false;
    std::atomic<bool> link_up = false;

    alignas(64) std::atomic<uint64_t> unsendable = 0;
    std::atomic<uint64_t> dropped_while_down = 0;
};

// One of the NIC's queue pairs. Its first worker receives; where there are too few, several transmit.
struct alignas(64) queue_pair {
    uint16_t index = 0;
    bool shared = false;
    std::atomic_flag transmitting;
    std::optional<packet_socket> socket;
    std::optional<packet_ring> ring;  // of the socket
    std::atomic<bool> socket_backlog = false;

    // Calls in which the driver took a frame, and in which it took none. The control thread reads them.
    std::atomic<uint64_t> sends = 0;
    std::atomic<uint64_t> refusals = 0;
    uint32_t refusals_in_a_row = 0;
    instant refused_since;
};

class ethdev_queue final : public pipeline::port_queue {
public:
    ethdev_queue(port_state& port, queue_pair& pair, bool receives)
        : port_(port), pair_(pair), receives_(receives) {}

    size_t receive(std::span<rte_mbuf*> frames) override;
    size_t transmit(std::span<rte_mbuf*> frames) override;

private:
    size_t transmit_alone(std::span<rte_mbuf*> frames);
    void do_missing_offloads(std::span<rte_mbuf*> frames) const;
    size_t on_refusal(std::span<rte_mbuf*> frames);
    size_t burst(std::span<rte_mbuf*> frames);
    size_t burst_with_chains_alone(std::span<rte_mbuf*> frames) const;
    size_t burst_to_socket(std::span<rte_mbuf*> frames);
    size_t call_transmit(std::span<rte_mbuf*> frames) const;
    bool empty_socket();

    port_state& port_;
    queue_pair& pair_;
    bool receives_;
};

// Puts back the VLAN tags that a NIC took out although it was not asked to.
void restore_vlan_tags(rte_mbuf*& frame);
// For a frame that the NIC's LRO may have merged: sets RX_LRO and tso_segsz as port_queue describes them.
void describe_merged(rte_mbuf& frame, lro_report report, uint16_t mtu);

}  // namespace aceline::drivers
