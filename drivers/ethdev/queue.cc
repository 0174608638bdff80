#include "drivers/ethdev/queue.h"

#include <rte_ethdev.h>
#include <rte_net.h>

#include "drivers/ethdev/unmap_guard.h"
#include "offload/payload.h"
#include "packet/buffer.h"
#include "runtime/clock.h"
#include "wire/checksum.h"
#include "wire/ethernet.h"
#include "wire/ip.h"
#include "wire/tcp.h"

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

void sum_ipv6_segment(rte_mbuf& frame) {
    const uint8_t* ip = packet::data_of(frame) + frame.l2_len;
    const auto start = static_cast<uint32_t>(frame.l2_len + frame.l3_len);
    uint8_t* field = packet::data_of(frame) + start + wire::tcp_checksum_offset;
    wire::store16(field, 0);
    wire::checksum sum;
    sum.add_pseudo_header(wire::ip_address::load_v6(ip + 8), wire::ip_address::load_v6(ip + 24),
                          wire::ip_protocol::tcp, frame.pkt_len - start);
    sum.add_raw(offload::sum_of_range(frame, start, frame.pkt_len - start));
    wire::store_raw(field, sum.field());
    frame.ol_flags &= ~(RTE_MBUF_F_TX_IPV6 | RTE_MBUF_F_TX_L4_MASK);
}

// TCP straight inside IP, behind one tag at most: what every NIC parses.
bool is_plain_tcp(const rte_mbuf& frame) {
    constexpr uint32_t layers = RTE_PTYPE_L4_MASK | RTE_PTYPE_TUNNEL_MASK;
    if (RTE_ETH_IS_IPV4_HDR(frame.packet_type) != 0 && (frame.packet_type & layers) == RTE_PTYPE_L4_TCP) {
        return true;  // without waiting for the headers to reach the cache
    }
    if (frame.data_len < wire::ethernet_header::untagged_length + 4 + wire::ipv4_header_length) {
        return false;
    }
    const uint8_t* type = packet::data_of(frame) + 2 * sizeof(wire::mac_address);
    type += wire::load16(type) == wire::ether_type::vlan ? 4 : 0;
    const uint8_t* ip = type + 2;
    return wire::load16(type) == wire::ether_type::ipv6
               ? ip[6] == wire::ip_protocol::tcp
               : wire::load16(type) == wire::ether_type::ipv4 && ip[9] == wire::ip_protocol::tcp;
}

// A checksum that was left unfinished, or that LRO has made stale, cannot be verified again.
void doubt_checksums(rte_mbuf& frame, checksum_trust trust) {
    if ((frame.ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) != RTE_MBUF_F_RX_L4_CKSUM_NONE &&
        (frame.ol_flags & RTE_MBUF_F_RX_LRO) == 0 &&
        (trust == checksum_trust::none || !is_plain_tcp(frame))) {
        frame.ol_flags &= ~(RTE_MBUF_F_RX_IP_CKSUM_MASK | RTE_MBUF_F_RX_L4_CKSUM_MASK);
    }
}

// For a counter that one thread at a time writes.
void count_call(std::atomic<uint64_t>& calls) {
    calls.store(calls.load(relaxed) + 1, relaxed);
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
        if (port_.trust != checksum_trust::all) {
            doubt_checksums(*frame, port_.trust);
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

void ethdev_queue::do_missing_offloads(std::span<rte_mbuf*> frames) const {
    for (rte_mbuf* frame : frames) {
        if (!port_.sums_ip_header && (frame->ol_flags & RTE_MBUF_F_TX_IP_CKSUM) != 0) {
            if (port_.tso_needs_ip_sum) {
                sum_ip_header(*frame);
            }
            frame->ol_flags &= ~RTE_MBUF_F_TX_IP_CKSUM;
        }
        if (!port_.sums_ipv6 && (frame->ol_flags & RTE_MBUF_F_TX_IPV6) != 0) {
            sum_ipv6_segment(*frame);
        }
    }
}

size_t ethdev_queue::transmit_alone(std::span<rte_mbuf*> frames) {
    if (!port_.sums_ip_header || !port_.sums_ipv6) {
        do_missing_offloads(frames);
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
    if (taken == 0) {
        return frames.empty() ? 0 : on_refusal(frames);
    }
    pair_.refusals_in_a_row = 0;
    return taken;
}

// Some drivers answer a frame that they can never send as they answer a full ring.
size_t ethdev_queue::on_refusal(std::span<rte_mbuf*> frames) {
    constexpr duration patience = 1s;
    constexpr uint32_t least_attempts = 1000;  // the worker itself may have been held up

    count_call(pair_.refusals);
    if (pair_.refusals_in_a_row++ == 0) {
        pair_.refused_since = runtime::read_clock();
    }
    if (pair_.refusals_in_a_row < least_attempts || runtime::read_clock() - pair_.refused_since < patience) {
        return 0;
    }
    pair_.refusals_in_a_row = 0;
    rte_pktmbuf_free(frames.front());
    port_.unsendable.fetch_add(1, relaxed);
    return 1;
}

size_t ethdev_queue::burst(std::span<rte_mbuf*> frames) {
    if (pair_.socket) [[unlikely]] {
        return burst_to_socket(frames);
    }
    const size_t sent = port_.chains_go_alone ? burst_with_chains_alone(frames) : call_transmit(frames);
    if (sent != 0) {
        count_call(pair_.sends);
    }
    return sent;
}

size_t ethdev_queue::call_transmit(std::span<rte_mbuf*> frames) const {
    const uint16_t sent = call_driver(port_, [&] {
        return rte_eth_tx_burst(port_.id, pair_.index, frames.data(), static_cast<uint16_t>(frames.size()));
    });
    return std::min<size_t>(sent, frames.size());  // memif answers -1 if its peer leaves meanwhile
}

size_t ethdev_queue::burst_with_chains_alone(std::span<rte_mbuf*> frames) const {
    size_t sent = 0;
    while (sent < frames.size()) {
        const std::span<rte_mbuf*> rest = frames.subspan(sent);
        const auto chain =
            std::ranges::find_if(rest, [](const rte_mbuf* frame) { return frame->nb_segs > 1; });
        const size_t run = std::max<size_t>(chain - rest.begin(), 1);
        const size_t taken = call_transmit(rest.first(run));
        sent += taken;
        if (taken < run) {
            break;
        }
    }
    return sent;
}

size_t ethdev_queue::burst_to_socket(std::span<rte_mbuf*> frames) {
    if (pair_.socket_backlog.load(relaxed) && !empty_socket()) {
        return 0;
    }
    // The driver's last step is a send(), whose failure it keeps to itself.
    errno = 0;
    const size_t sent = call_transmit(frames.first(std::min(frames.size(), pair_.ring->most_waiting())));
    pair_.socket_backlog.store(errno != 0, relaxed);
    if (sent != 0 && errno == 0) {
        count_call(pair_.sends);
    }
    return sent;
}

bool ethdev_queue::empty_socket() {
    constexpr uint32_t fits_any_link = 576;
    const instant now = runtime::read_clock();
    const size_t most = pair_.ring->most_waiting();
    bool link_works = true;
    for (size_t skipped = 0; !pair_.socket->flush(); ++skipped) {
        const uint32_t length = errno == ENOBUFS && skipped < most ? pair_.ring->skip_refused(now) : 0;
        if (length == 0) {
            return false;
        }
        (port_.link_up.load(relaxed) ? port_.unsendable : port_.dropped_while_down).fetch_add(1, relaxed);
        // Frames that are merely too long say nothing of the port's health.
        if (length <= fits_any_link) {
            count_call(pair_.refusals);
            link_works = false;
        }
    }
    pair_.ring->on_emptied();
    if (link_works) {
        count_call(pair_.sends);
    }
    return true;
}

}  // namespace aceline::drivers
