#include "drivers/ethdev/queue.h"

#include <rte_ethdev.h>
#include <rte_net.h>

#include "drivers/ethdev/unmap_guard.h"
#include "packet/buffer.h"
#include "wire/checksum.h"
#include "wire/ethernet.h"

namespace aceline::drivers {
namespace {

constexpr auto relaxed = std::memory_order_relaxed;

void sum_ip_header(rte_mbuf& frame) {
    constexpr size_t checksum_offset = 10;
    uint8_t* header = packet::data_of(frame) + frame.l2_len;
    wire::store16(header + checksum_offset, 0);
    wire::checksum sum;
    sum.add_header(header, frame.l3_len);
    wire::store_raw(header + checksum_offset, sum.field());
}

template <class Burst>
uint16_t call_driver(const port_state& port, Burst burst) {
    if (port.unmaps_rings) {
        const unmap_guard guard;
        return burst();
    }
    return burst();
}

}  // namespace

void restore_vlan_tags(rte_mbuf*& frame) {
    // Neither insertion can fail: a frame that has just arrived is unshared and has its headroom.
    const bool both = (frame->ol_flags & RTE_MBUF_F_RX_QINQ_STRIPPED) != 0;
    if ((frame->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) != 0) {
        rte_vlan_insert(&frame);
    }
    if (both) {
        frame->vlan_tci = frame->vlan_tci_outer;
        rte_vlan_insert(&frame);
        wire::store16(packet::data_of(*frame) + 2 * sizeof(wire::mac_address), wire::ether_type::qinq);
        frame->ol_flags &= ~RTE_MBUF_F_RX_QINQ_STRIPPED;
    }
}

void describe_merged(rte_mbuf& frame, lro_report report, uint16_t mtu) {
    const bool flagged = (frame.ol_flags & RTE_MBUF_F_RX_LRO) != 0;
    const bool told = flagged && frame.tso_segsz != 0 && report != lro_report::nothing;
    if ((told && report == lro_report::segment_size) || (!flagged && frame.pkt_len <= mtu)) {
        return;
    }
    rte_net_hdr_lens lengths{};
    const uint32_t type =
        rte_net_get_ptype(&frame, &lengths, RTE_PTYPE_L2_MASK | RTE_PTYPE_L3_MASK | RTE_PTYPE_L4_MASK);
    const uint32_t headers = uint32_t{lengths.l3_len} + lengths.l4_len;
    if ((type & RTE_PTYPE_L4_MASK) != RTE_PTYPE_L4_TCP || frame.pkt_len <= lengths.l2_len + headers ||
        headers >= mtu) {
        frame.ol_flags &= ~RTE_MBUF_F_RX_LRO;
        return;
    }
    const uint32_t payload = frame.pkt_len - lengths.l2_len - headers;
    uint32_t segment_size = mtu - headers;
    if (told) {
        const uint32_t segments = std::max(frame.pkt_len / static_cast<uint32_t>(frame.tso_segsz), 1U);
        segment_size = (payload + segments - 1) / segments;
    }
    frame.tso_segsz = static_cast<uint16_t>(segment_size);
    frame.ol_flags =
        payload > segment_size ? frame.ol_flags | RTE_MBUF_F_RX_LRO : frame.ol_flags & ~RTE_MBUF_F_RX_LRO;
}

size_t ethdev_queue::receive(std::span<rte_mbuf*> frames) {
    if (!receives_) {
        return 0;
    }
    // LACP's own frames, and those that the kernel left in a ring, leave only with a transmit.
    if (port_.is_bond || pair_.socket_backlog.load(relaxed)) {
        transmit({});
    }
    const uint16_t count = call_driver(port_, [&] {
        return rte_eth_rx_burst(port_.id, pair_.index, frames.data(), static_cast<uint16_t>(frames.size()));
    });
    for (rte_mbuf*& frame : frames.first(count)) {
        if ((frame->ol_flags & (RTE_MBUF_F_RX_VLAN_STRIPPED | RTE_MBUF_F_RX_QINQ_STRIPPED)) != 0)
            [[unlikely]] {
            restore_vlan_tags(frame);
        }
        if (port_.lro) {
            describe_merged(*frame, *port_.lro, port_.mtu);
        }
    }
    return count;
}

size_t ethdev_queue::transmit(std::span<rte_mbuf*> frames) {
    if (!pair_.shared) {
        return transmit_alone(frames);
    }
    // Waiting would stall this worker for as long as the other one is off its CPU.
    if (pair_.transmitting.test_and_set(std::memory_order_acquire)) {
        return 0;
    }
    const size_t taken = transmit_alone(frames);
    pair_.transmitting.clear(std::memory_order_release);
    return taken;
}

size_t ethdev_queue::transmit_alone(std::span<rte_mbuf*> frames) {
    if (!port_.sums_ip_header) {
        for (rte_mbuf* frame : frames) {
            if ((frame->ol_flags & RTE_MBUF_F_TX_IP_CKSUM) != 0 && port_.tso_needs_ip_sum) {
                sum_ip_header(*frame);
            }
            frame->ol_flags &= ~RTE_MBUF_F_TX_IP_CKSUM;
        }
    }
    size_t taken = 0;
    do {
        const std::span<rte_mbuf*> rest = frames.subspan(taken);
        // It writes the pseudo-header sum that this NIC wants, and stops at a frame that it cannot send.
        const size_t fit = rte_eth_tx_prepare(port_.first_member, pair_.index, rest.data(),
                                              static_cast<uint16_t>(rest.size()));
        const size_t sent = burst(rest.first(fit));
        taken += sent;
        if (sent < fit || fit == rest.size()) {
            break;
        }
        rte_pktmbuf_free(frames[taken++]);
        port_.unsendable.fetch_add(1, relaxed);
    } while (taken < frames.size());

    // A dead link would hold the buffers, and deliver stale frames when it returns.
    if (taken < frames.size() && !port_.link_up.load(relaxed)) {
        rte_pktmbuf_free_bulk(&frames[taken], static_cast<unsigned>(frames.size() - taken));
        port_.dropped_while_down.fetch_add(frames.size() - taken, relaxed);
        return frames.size();
    }
    return taken;
}

size_t ethdev_queue::burst(std::span<rte_mbuf*> frames) {
    const auto send = [&] {
        return rte_eth_tx_burst(port_.id, pair_.index, frames.data(), static_cast<uint16_t>(frames.size()));
    };
    if (!pair_.socket) [[likely]] {
        return call_driver(port_, send);
    }
    if (pair_.socket_backlog.load(relaxed) && !pair_.socket->flush()) {
        return 0;
    }
    // The driver's last step is a send(), whose failure it keeps to itself.
    errno = 0;
    const size_t sent = send();
    pair_.socket_backlog.store(errno != 0, relaxed);
    return sent;
}

}  // namespace aceline::drivers
