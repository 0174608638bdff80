#include "test/drivers/stand_in/card.h"

#include <gtest/gtest.h>
#include <rte_net.h>
#include <rte_thash.h>

#include <algorithm>

#include "drivers/emulated/frame.h"

namespace aceline::stand_in {
namespace {

constexpr size_t report_interval = 32;  // tx_rs_thresh, and its like in other drivers

std::array<card*, 4> installed{};

uint16_t free_port() {
    return static_cast<uint16_t>(std::ranges::find(installed, nullptr) - installed.begin());
}

bool wants(const rte_mbuf& frame, uint64_t flag) {
    return (frame.ol_flags & flag) != 0;
}

uint16_t seed_for(const rte_mbuf& frame) {
    const void* ip = packet::data_of(frame) + frame.l2_len;
    return wants(frame, RTE_MBUF_F_TX_IPV4)
               ? rte_ipv4_phdr_cksum(static_cast<const rte_ipv4_hdr*>(ip), frame.ol_flags)
               : rte_ipv6_phdr_cksum(static_cast<const rte_ipv6_hdr*>(ip), frame.ol_flags);
}

}  // namespace

uint16_t card_queue::receive(std::span<rte_mbuf*> frames) {
    // Time passes between two polls.
    in_flight_ = owner_.hung ? in_flight_ : unreported_;
    if (index_ == 0) {
        owner_.take_arrivals();
    }
    uint16_t count = 0;
    for (; count < frames.size() && !arrived.empty(); arrived.pop_front()) {
        frames[count++] = arrived.front().release();
    }
    received += count;
    return count;
}

bool card_queue::fits(const rte_mbuf& frame) const {
    const family& habits = owner_.habits;
    if (wants(frame, RTE_MBUF_F_TX_IPV6) && !habits.offloads_ipv6) {
        return false;
    }
    return wants(frame, RTE_MBUF_F_TX_TCP_SEG)
               ? frame.nb_segs <= habits.most_buffers && frame.tso_segsz >= habits.least_mss
               : frame.nb_segs <= habits.most_buffers_in_a_segment;
}

uint16_t card_queue::prepare(std::span<rte_mbuf*> frames) const {
    uint16_t count = 0;
    for (; count < frames.size() && fits(*frames[count]); ++count) {
        rte_mbuf& frame = *frames[count];
        EXPECT_TRUE(!wants(frame, RTE_MBUF_F_TX_L4_MASK) || RTE_MBUF_DIRECT(&frame)) << "shared headers";
        EXPECT_EQ(rte_net_intel_cksum_prepare(&frame), 0) << "the headers are not in the first buffer";
    }
    return count;
}

void card_queue::check(const rte_mbuf& frame) const {
    const uint64_t enabled = owner_.configuration->txmode.offloads;
    const std::pair<bool, uint64_t> uses[] = {
        {frame.nb_segs > 1, RTE_ETH_TX_OFFLOAD_MULTI_SEGS},
        {wants(frame, RTE_MBUF_F_TX_IP_CKSUM), RTE_ETH_TX_OFFLOAD_IPV4_CKSUM},
        {wants(frame, RTE_MBUF_F_TX_L4_MASK), RTE_ETH_TX_OFFLOAD_TCP_CKSUM},
        {wants(frame, RTE_MBUF_F_TX_TCP_SEG), RTE_ETH_TX_OFFLOAD_TCP_TSO}};
    for (const auto& [used, offload] : uses) {
        EXPECT_TRUE(!used || (enabled & offload) != 0) << rte_eth_dev_tx_offload_name(offload) << " is off";
    }
    EXPECT_TRUE(fits(frame)) << "a frame of " << frame.nb_segs << " buffers that the NIC cannot send";
    if (owner_.habits.sends_chains_wrongly) {
        EXPECT_EQ(frame.nb_segs, 1);
        EXPECT_FALSE(wants(frame, RTE_MBUF_F_TX_L4_MASK)) << "nothing has seeded the checksum";
    }
    if (owner_.habits.checksum_seed == seed::pseudo_header && wants(frame, RTE_MBUF_F_TX_L4_MASK)) {
        const uint8_t* tcp = packet::data_of(frame) + frame.l2_len + frame.l3_len;
        EXPECT_EQ(wire::load_raw<uint16_t>(tcp + wire::tcp_checksum_offset), seed_for(frame));
    }
}

uint16_t card_queue::transmit(std::span<rte_mbuf*> frames) {
    const bool lazy = owner_.habits.frees == freeing::on_reuse;
    if (!lazy && held_.size() >= in_flight_ + report_interval) {
        while (held_.size() > in_flight_) {
            free_oldest();
        }
    }
    uint16_t taken = 0;
    for (rte_mbuf* frame : frames) {
        check(*frame);
        const bool with_context = wants(*frame, RTE_MBUF_F_TX_TCP_SEG);
        const size_t needed = frame->nb_segs + (with_context ? 1U : 0U);
        if (in_flight_ + needed >= ring_size) {
            ++owner_.times_full;
            break;
        }
        in_flight_ += needed;
        unreported_ = unreported_ + needed >= report_interval ? 0 : unreported_ + needed;
        if (!owner_.hung) {
            owner_.send(*frame);
        }
        hold(*frame, with_context);
        ++taken;
    }
    return taken;
}

void card_queue::hold(rte_mbuf& frame, bool with_context) {
    if (with_context) {
        held_.emplace_back();
    }
    for (rte_mbuf* part = &frame; part != nullptr; part = part->next) {
        const uint8_t* data = packet::data_of(*part);
        held_.push_back({part, data, {data, data + part->data_len}});
    }
    while (held_.size() > ring_size) {
        free_oldest();
    }
}

// Buffer by buffer, as the drivers do.
void card_queue::free_oldest() {
    const descriptor& oldest = held_.front();
    if (oldest.part != nullptr) {
        EXPECT_EQ(std::memcmp(oldest.address, oldest.bytes.data(), oldest.bytes.size()), 0)
            << "a frame was changed while the NIC held it";
        EXPECT_GT(rte_mbuf_refcnt_read(oldest.part), 0);
        rte_pktmbuf_free_seg(oldest.part);
    }
    held_.pop_front();
}

void card_queue::free_all() {
    while (!held_.empty()) {
        free_oldest();
    }
    arrived.clear();
}

card::card(const family& of)
    : habits(of), port(free_port()), mac{{2, 0, 0, 0, 0x99, static_cast<uint8_t>(port)}}, pauses(of.pauses) {
    installed.at(port) = this;
}

card::~card() {
    installed[port] = nullptr;
}

card& card::at(uint16_t port) {
    return *installed.at(port);
}

std::optional<uint16_t> card::port_named(std::string_view name) {
    const auto* found = std::ranges::find_if(
        installed, [&](const card* one) { return one != nullptr && one->address() == name; });
    return found != installed.end() ? std::optional((*found)->port) : std::nullopt;
}

std::string card::address() const {
    return "ffff:3b:00." + std::to_string(port);
}

void card::plug(pipeline::port_queue& link, packet::pool& buffers) {
    link_ = &link;
    buffers_ = &buffers;
    engine_.emplace(nic::behaviour{.cwr = habits.cwr, .min_mss = habits.least_mss}, link, buffers);
}

void card::raise(rte_eth_event_type event) const {
    if (const auto found = callbacks.find(event); found != callbacks.end()) {
        found->second.first(port, event, found->second.second, nullptr);
    }
}

void card::start() {
    for (card_queue& queue : queues) {
        queue_pointers_.push_back(&queue);
    }
    no_callbacks_.resize(queues.size());
    rte_eth_fp_ops[port] = {};
    auto& calls = rte_eth_fp_ops[port];
    calls.rxq.data = calls.txq.data = queue_pointers_.data();
    calls.rxq.clbk = calls.txq.clbk = no_callbacks_.data();
    calls.rx_pkt_burst = [](void* queue, rte_mbuf** frames, uint16_t count) {
        return static_cast<card_queue*>(queue)->receive({frames, count});
    };
    calls.tx_pkt_burst = [](void* queue, rte_mbuf** frames, uint16_t count) {
        return static_cast<card_queue*>(queue)->transmit({frames, count});
    };
    calls.tx_pkt_prepare = [](void* queue, rte_mbuf** frames, uint16_t count) {
        const card& owner = static_cast<card_queue*>(queue)->owner();
        return owner.habits.checksum_seed == seed::anything
                   ? count
                   : static_cast<card_queue*>(queue)->prepare({frames, count});
    };
}

void card::stop() {
    std::ranges::for_each(queues, &card_queue::free_all);
}

void card::send(const rte_mbuf& frame) {
    ++frames_sent;
    // The engine gets a copy in few buffers, since the chain was checked here and stays here.
    rte_mbuf* copy = buffers_->copy_of(packet::flatten(frame)).release();
    ASSERT_NE(copy, nullptr);
    copy->ol_flags = frame.ol_flags;
    copy->tx_offload = frame.tx_offload;
    if (wants(frame, RTE_MBUF_F_TX_TCP_SEG)) {
        ++super_segments;
        // Each wire segment needs its own, whether or not the driver has that offload.
        copy->ol_flags |= wants(frame, RTE_MBUF_F_TX_IPV4) ? RTE_MBUF_F_TX_IP_CKSUM : 0;
    }
    ASSERT_EQ(engine_->transmit({&copy, 1}), 1U);
    EXPECT_EQ(engine_->counts().refused, 0U);
}

bool card::passes_filters(const rte_mbuf& frame) const {
    wire::ethernet_header header;
    wire::parse_ethernet(packet::first_bytes(frame), header);
    if (habits.needs_vlan_filters && header.vlan.count() != 0 && !vlans.contains(header.vlan.outer_id())) {
        return false;
    }
    const wire::mac_address& to = header.destination;
    return promiscuous || to == mac || to == wire::mac_address::broadcast() ||
           (to.is_group() && (all_multicast || !habits.has_filters || std::ranges::count(groups, to) != 0));
}

// By DPDK's own Toeplitz hash, with the key and table that the port was given.
uint16_t card::queue_for(rte_mbuf& frame) const {
    const emulated::frame view(frame);
    if (!view.tcp || queues.size() == 1) {
        return 0;
    }
    if (key.empty() || table.empty()) {
        return static_cast<uint16_t>(view.flow_hash() % queues.size());
    }
    const bool v4 = view.ip->source.is_v4();
    const uint8_t* ip = packet::data_of(frame) + view.ethernet.length();
    std::vector<uint32_t> words;
    for (size_t offset = v4 ? 12 : 8; offset < (v4 ? 20U : 40U); offset += 4) {
        words.push_back(wire::load32(ip + offset));
    }
    words.push_back(wire::load32(ip + view.ip->header_length));
    return table[rte_softrss(words.data(), static_cast<uint32_t>(words.size()), key.data()) % table.size()];
}

void card::describe(rte_mbuf& frame) const {
    const emulated::frame view(frame);
    const bool parsed = view.tcp && view.ethernet.vlan.count() < 2 &&
                        (view.ip->source.is_v4() || view.ip->header_length == wire::ipv6_header_length);
    frame.ol_flags = 0;
    frame.packet_type = RTE_PTYPE_L2_ETHER;
    if (parsed) {
        frame.packet_type |=
            RTE_PTYPE_L4_TCP | (view.ip->source.is_v4() ? RTE_PTYPE_L3_IPV4 : RTE_PTYPE_L3_IPV6);
    }
    const bool checks = (configuration->rxmode.offloads & RTE_ETH_RX_OFFLOAD_TCP_CKSUM) != 0;
    if (parsed && (checks || habits.calls_everything_good)) {
        frame.ol_flags = view.checksums_valid() ? RTE_MBUF_F_RX_L4_CKSUM_GOOD : RTE_MBUF_F_RX_L4_CKSUM_BAD;
    } else if (habits.calls_everything_good) {
        frame.ol_flags = RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD;
    }
}

void card::take_arrivals() {
    std::array<rte_mbuf*, 64> burst{};
    for (rte_mbuf* taken : std::span(burst).first(link_->receive(burst))) {
        packet::buffer frame(taken);
        if (!hung && passes_filters(*frame)) {
            describe(*frame);
            card_queue& queue = queues.at(queue_for(*frame));
            queue.arrived.push_back(std::move(frame));
        }
    }
}

}  // namespace aceline::stand_in
