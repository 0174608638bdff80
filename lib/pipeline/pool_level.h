#pragma once

#include <algorithm>

#include "packet/pool.h"

namespace aceline::pipeline {

// Watches the free buffers, so that the last of them are left for ARP, NDP and ACKs. TCP and the AQMs keep to
// limits of their own, so this matters only if the pool is smaller than their sum.
class pool_level {
public:
    explicit pool_level(const packet::pool& buffers)
        : mbufs_(buffers.raw()), reserve_(std::min(buffers.size() / 16, largest_reserve)) {}

    // Other cores' caches are left out: we could not allocate from them.
    void measure() {
        // The shared count is another core's cache line, so it is read less often the more there is.
        if (skips_ != 0) {
            --skips_;
            return;
        }
        const rte_mempool_cache* cache = rte_mempool_default_cache(mbufs_, rte_lcore_id());
        free_ = cache != nullptr ? cache->len : 0;
        if (free_ < 2 * reserve_) {
            free_ += rte_mempool_get_ops(mbufs_->ops_index)->get_count(mbufs_);
        }
        skips_ = std::min(free_ / most_taken_in_a_poll, most_skips);
    }

    bool too_low_for_new_flows() const { return free_ < 2 * reserve_; }
    bool too_low_for_data() const { return free_ < reserve_; }

private:
    static constexpr uint32_t largest_reserve = 256;
    static constexpr uint32_t most_taken_in_a_poll = 2048;
    static constexpr uint32_t most_skips = 31;

    rte_mempool* mbufs_;
    uint32_t reserve_;
    uint32_t free_ = UINT32_MAX;
    uint32_t skips_ = 0;
};

}  // namespace aceline::pipeline
