#pragma once

#include <array>

#include "packet/pool.h"

namespace aceline::emulated {

// The pools that a network's links and nodes share. Making a pool takes longer than most runs, so they are
// kept for the life of the process and lent to one network after another.
class shared_buffers {
public:
    explicit shared_buffers(uint32_t count) : count_(count) {}

    // The memory of the pools that a network with this largest MTU takes.
    static size_t footprint(uint32_t count, uint16_t mtu);
    // A pool whose mbufs hold such a frame whole.
    packet::pool& pool_for(size_t frame_length);
    // Both throw if the pool is empty: the emulation must not add losses of its own.
    packet::buffer copy_of(wire::bytes frame);
    packet::buffer copy_of(const rte_mbuf& frame);
    // Not counting those that were out when this network first used a pool.
    uint32_t in_use() const;

private:
    struct loan {
        packet::pool* pool = nullptr;
        uint32_t in_use_before = 0;
    };

    packet::buffer allocate(size_t frame_length);

    uint32_t count_;
    std::array<loan, 2> loans_;  // ordinary and jumbo
};

}  // namespace aceline::emulated
