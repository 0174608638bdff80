// A worker's way to one DPDK port: it turns what a driver does into what pipeline::port_queue promises.
#pragma once

#include <atomic>
#include <optional>

#include "drivers/ethdev/packet_socket.h"
#include "drivers/ethdev/profiles.h"
#include "pipeline/port.h"

namespace aceline::drivers {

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
    std::atomic<bool> socket_backlog = false;
};

class ethdev_queue final : public pipeline::port_queue {
public:
    ethdev_queue(port_state& port, queue_pair& pair, bool receives)
        : port_(port), pair_(pair), receives_(receives) {}

    size_t receive(std::span<rte_mbuf*> frames) override;
    size_t transmit(std::span<rte_mbuf*> frames) override;

private:
    size_t transmit_alone(std::span<rte_mbuf*> frames);
    size_t burst(std::span<rte_mbuf*> frames);

    port_state& port_;
    queue_pair& pair_;
    bool receives_;
};

// Puts back the VLAN tags that a NIC took out although it was not asked to.
void restore_vlan_tags(rte_mbuf*& frame);
// For a frame that the NIC's LRO may have merged: sets RX_LRO and tso_segsz as port_queue describes them.
void describe_merged(rte_mbuf& frame, lro_report report, uint16_t mtu);

}  // namespace aceline::drivers
