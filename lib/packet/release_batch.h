#pragma once

#include <array>

#include "base/prefetch.h"
#include "packet/slice.h"

namespace aceline::packet {

// Frees slices later and together. Payload that has waited for an ACK has left the cache, and is fetched
// meanwhile.
class release_batch {
public:
    release_batch() = default;
    release_batch(const release_batch&) = delete;
    release_batch& operator=(const release_batch&) = delete;
    ~release_batch() { release(); }

    void add(slice&& done) {
        if (rte_mbuf* owner = done.give_up_owner()) {
            prefetch_to_write(owner);
            __builtin_prefetch(&owner->next);
            owners_[size_++] = owner;
            if (size_ == owners_.size()) [[unlikely]] {
                release();
            }
        }
    }
    bool empty() const { return size_ == 0; }
    void release();

private:
    size_t size_ = 0;
    std::array<rte_mbuf*, 256> owners_;
};

}  // namespace aceline::packet
