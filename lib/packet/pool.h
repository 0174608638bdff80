#pragma once

#include <vector>

#include "base/prefetch.h"
#include "packet/buffer.h"

namespace aceline::packet {

// Owns a DPDK pool of mbufs. EAL must be running, and every mbuf must be back before the pool dies.
class pool {
public:
    struct settings {
        uint32_t buffers = 8191;
        uint16_t data_room = RTE_MBUF_DEFAULT_DATAROOM;  // without the headroom
        uint32_t per_core_cache = 256;                   // reduced to fit a small pool
        int numa_node = -1;
    };

    // Throws if DPDK's memory is short.
    explicit pool(const settings& wanted);
    pool(const pool&) = delete;
    pool& operator=(const pool&) = delete;
    ~pool() { rte_mempool_free(mbufs_); }

    // About how much of DPDK's memory such a pool takes.
    static size_t footprint(const settings& wanted);

    // All three return null when the pool is empty. Copies are chained where one mbuf is too small.
    buffer allocate() {
        prefetch_upcoming();
        return buffer(rte_pktmbuf_alloc(mbufs_));
    }
    buffer copy_of(wire::bytes frame);
    buffer copy_of(const rte_mbuf& frame);

    uint16_t data_room() const { return data_room_; }
    uint32_t size() const { return mbufs_->size; }
    // Walks every core's cache: too slow to call for each packet.
    uint32_t in_use() const { return rte_mempool_in_use_count(mbufs_); }
    rte_mempool* raw() const { return mbufs_; }

private:
    // An mbuf from the pool's shared ring is not in this core's cache.
    void prefetch_upcoming() const {
        constexpr uint32_t ahead = 4;
        const rte_mempool_cache* cache = rte_mempool_default_cache(mbufs_, rte_lcore_id());
        if (cache != nullptr && cache->len > ahead) {
            const auto* upcoming = static_cast<const uint8_t*>(cache->objs[cache->len - 1 - ahead]);
            for (const size_t offset : {size_t{0}, sizeof(rte_mbuf) + RTE_PKTMBUF_HEADROOM}) {
                prefetch_to_write(upcoming + offset);
                prefetch_to_write(upcoming + offset + RTE_CACHE_LINE_SIZE);
            }
        }
    }

    rte_mempool* mbufs_;
    uint16_t data_room_;
};

// A frame's bytes, across its chain. For tools and tests, not the data path.
std::vector<uint8_t> flatten(const rte_mbuf& frame);

}  // namespace aceline::packet
