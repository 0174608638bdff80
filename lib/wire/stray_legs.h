// A proxy picks a source port that brings both legs of a flow to one worker. When an upgrade changes the
// number of workers, a flow follows its client's leg, and its server's leg may hash to another worker. This
// table names the true owner of each such leg.
#pragma once

#include <atomic>
#include <bit>
#include <optional>
#include <vector>

#include "wire/flow_key.h"

namespace aceline::wire {

// Any worker may call it. A slot holds 56 bits of a keyed hash and the owner. Two keys with the same hash
// would share an owner, which every worker would still agree on.
class stray_legs {
public:
    stray_legs(size_t most, const secret& key) : key_(key), slots_(std::bit_ceil(2 * most + 2)) {}

    // False if the table is full.
    bool add(const flow_key& leg, unsigned owner) {
        if (2 * (size_.fetch_add(1, std::memory_order_relaxed) + 1) > slots_.size()) {
            return false;
        }
        const uint64_t hash = hash_of(leg);
        for (size_t place = hash >> owner_bits;; ++place) {
            if (uint64_t empty = 0;
                slots_[place % slots_.size()].compare_exchange_strong(empty, hash | owner)) {
                return true;
            }
        }
    }

    std::optional<unsigned> owner_of(const flow_key& leg) {
        const std::atomic<uint64_t>* slot = find(leg);
        const auto owner = slot == nullptr ? removed : static_cast<unsigned>(*slot & removed);
        return owner == removed ? std::nullopt : std::optional(owner);
    }

    // For the owner, once it has no state for this key.
    void remove(const flow_key& leg) {
        if (std::atomic<uint64_t>* slot = find(leg)) {
            *slot |= removed;
        }
    }

private:
    static constexpr unsigned owner_bits = 8;
    static constexpr unsigned removed = (1U << owner_bits) - 1;

    uint64_t hash_of(const flow_key& leg) const {
        return (key_.hash(leg) | uint64_t{1} << 63) & ~uint64_t{removed};
    }

    std::atomic<uint64_t>* find(const flow_key& leg) {
        if (size_.load(std::memory_order_relaxed) == 0) {
            return nullptr;
        }
        const uint64_t hash = hash_of(leg);
        for (size_t place = hash >> owner_bits;; ++place) {
            std::atomic<uint64_t>& slot = slots_[place % slots_.size()];
            if (const uint64_t held = slot; held == 0 || (held & ~uint64_t{removed}) == hash) {
                return held == 0 ? nullptr : &slot;
            }
        }
    }

    secret key_;
    std::atomic<size_t> size_ = 0;
    std::vector<std::atomic<uint64_t>> slots_;
};

}  // namespace aceline::wire
