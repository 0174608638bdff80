#include "pipeline/trunk.h"

#include <algorithm>
#include <bitset>

#include "packet/buffer.h"
#include "wire/ethernet.h"

namespace aceline::pipeline {
namespace {

constexpr uint16_t tag_offset = 2 * sizeof(wire::mac_address);
constexpr uint16_t tag_length = 4;
constexpr uint16_t vlan_id_bits = 0xfff;
constexpr uint8_t l2_length_bits = (1U << RTE_MBUF_L2_LEN_BITS) - 1;

std::optional<uint16_t> outer_vlan_of(const rte_mbuf& frame) {
    wire::ethernet_header ethernet;
    return wire::parse_ethernet(packet::first_bytes(frame), ethernet) == wire::parse_status::ok &&
                   ethernet.vlan.count() != 0
               ? std::optional(ethernet.vlan.outer_id())
               : std::nullopt;
}

void set_outer_vlan(rte_mbuf& frame, uint16_t id) {
    uint8_t* control = packet::data_of(frame) + tag_offset + 2;
    wire::store16(control, (wire::load16(control) & ~uint32_t{vlan_id_bits}) | id);
}

// Only frames from our own addresses come without a tag, and their headers leave room for one.
void push_tag(rte_mbuf& frame) {
    frame.data_off -= tag_length;
    frame.data_len += tag_length;
    frame.pkt_len += tag_length;
    frame.l2_len = (frame.l2_len + tag_length) & l2_length_bits;
    uint8_t* start = packet::data_of(frame);
    std::memmove(start, start + tag_length, tag_offset);
    wire::store32(start + tag_offset, uint32_t{wire::ether_type::vlan} << 16);
}

void pop_tag(rte_mbuf& frame) {
    std::memmove(packet::data_of(frame) + tag_length, packet::data_of(frame), tag_offset);
    rte_pktmbuf_adj(&frame, tag_length);
    frame.l2_len = (frame.l2_len - tag_length) & l2_length_bits;
}

}  // namespace

trunk::trunk(const port_attachment& device, std::span<const uint16_t> vlans) : device_(device) {
    for (const uint16_t id : vlans) {
        members_.emplace_back(*this, id);
    }
}

void trunk::sort_arrivals(size_t most) {
    for (const member& each : members_) {
        most = std::min(most, burst_size - each.waiting);
    }
    std::array<rte_mbuf*, burst_size> frames;
    for (rte_mbuf* frame : std::span(frames).first(device_.queue->receive(std::span(frames).first(most)))) {
        const auto owner = std::ranges::find(members_, outer_vlan_of(*frame).value_or(0), &member::vlan);
        if (owner != members_.end()) {
            set_outer_vlan(*frame, 0);
            owner->arrived[owner->waiting++] = frame;
        } else {
            dropped_.fetch_add(1, std::memory_order_relaxed);
            rte_pktmbuf_free(frame);
        }
    }
}

trunk::member::~member() {
    rte_pktmbuf_free_bulk(arrived.data(), static_cast<unsigned>(waiting));
}

size_t trunk::member::receive(frame_span frames) {
    if (this == &owner_.members_.front()) {
        owner_.sort_arrivals(frames.size());
    }
    const size_t count = std::min(waiting, frames.size());
    std::copy_n(arrived.begin(), count, frames.begin());
    std::shift_left(arrived.begin(), arrived.begin() + waiting, static_cast<ptrdiff_t>(count));
    waiting -= count;
    return count;
}

size_t trunk::member::transmit(frame_span frames) {
    size_t done = 0;
    do {
        const frame_span burst = frames.subspan(done, std::min(frames.size() - done, burst_size));
        std::bitset<burst_size> pushed;
        for (size_t i = 0; i < burst.size(); ++i) {
            if (outer_vlan_of(*burst[i]) != 0) {
                push_tag(*burst[i]);
                pushed.set(i);
            }
            set_outer_vlan(*burst[i], vlan);
        }
        const size_t taken = owner_.device_.queue->transmit(burst);
        // The rest will be offered again, and must be as the worker left them.
        for (size_t i = taken; i < burst.size(); ++i) {
            pushed[i] ? pop_tag(*burst[i]) : set_outer_vlan(*burst[i], 0);
        }
        done += taken;
        if (taken < burst.size()) {
            break;
        }
    } while (done < frames.size());
    return done;
}

}  // namespace aceline::pipeline
