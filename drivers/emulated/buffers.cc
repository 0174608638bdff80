#include "drivers/emulated/buffers.h"

#include <algorithm>
#include <stdexcept>
#include <string>

namespace aceline::emulated {
namespace {

constexpr uint16_t jumbo_room = 9728;

packet::pool& kept_pool(uint16_t data_room, uint32_t count) {
    // Never destroyed: freeing DPDK memory would touch every page of it.
    static auto& kept = *new std::vector<std::unique_ptr<packet::pool>>;
    for (const auto& pool : kept) {
        if (pool->data_room() == data_room && pool->size() >= count) {
            return *pool;
        }
    }
    return *kept.emplace_back(std::make_unique<packet::pool>(packet::pool::settings{count, data_room}));
}

}  // namespace

size_t shared_buffers::footprint(uint32_t count, uint16_t mtu) {
    constexpr uint16_t link_headers = 128;
    const bool jumbo = mtu + link_headers > RTE_MBUF_DEFAULT_DATAROOM;
    return packet::pool::footprint({count, RTE_MBUF_DEFAULT_DATAROOM}) +
           (jumbo ? packet::pool::footprint({count / 4, jumbo_room}) : 0);
}

packet::pool& shared_buffers::pool_for(size_t frame_length) {
    if (frame_length > jumbo_room) {
        throw std::length_error("a frame of " + std::to_string(frame_length) + " bytes fits no link");
    }
    const bool jumbo = frame_length > RTE_MBUF_DEFAULT_DATAROOM;
    loan& lent = loans_[jumbo ? 1 : 0];
    if (lent.pool == nullptr) {
        lent.pool =
            jumbo ? &kept_pool(jumbo_room, count_ / 4) : &kept_pool(RTE_MBUF_DEFAULT_DATAROOM, count_);
        lent.in_use_before = lent.pool->in_use();
    }
    return *lent.pool;
}

packet::buffer shared_buffers::allocate(size_t frame_length) {
    packet::pool& pool = pool_for(frame_length);
    packet::buffer fresh = pool.allocate();
    if (!fresh) {
        throw std::runtime_error("the emulated network has used all of its " + std::to_string(pool.size()) +
                                 " packet buffers");
    }
    fresh->pkt_len = fresh->data_len = static_cast<uint16_t>(frame_length);
    return fresh;
}

packet::buffer shared_buffers::copy_of(wire::bytes frame) {
    packet::buffer copy = allocate(frame.size());
    std::ranges::copy(frame, packet::data_of(*copy));
    return copy;
}

packet::buffer shared_buffers::copy_of(const rte_mbuf& frame) {
    packet::buffer copy = allocate(frame.pkt_len);
    uint8_t* to = packet::data_of(*copy);
    size_t left = frame.pkt_len;
    for (const rte_mbuf* part = &frame; part != nullptr; part = part->next) {
        if (part->data_len > left) {
            throw std::logic_error("a frame's mbufs hold more than its pkt_len");
        }
        to = std::ranges::copy(packet::first_bytes(*part), to).out;
        left -= part->data_len;
    }
    if (left != 0) {
        throw std::logic_error("a frame's mbufs hold less than its pkt_len");
    }
    return copy;
}

uint32_t shared_buffers::in_use() const {
    uint32_t total = 0;
    for (const loan& lent : loans_) {
        total += lent.pool != nullptr ? lent.pool->in_use() - lent.in_use_before : 0;
    }
    return total;
}

}  // namespace aceline::emulated
