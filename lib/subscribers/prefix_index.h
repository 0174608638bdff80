// Longest-prefix match from an address to a circuit's slot.
#pragma once

#include <span>
#include <vector>

#include "base/random.h"
#include "subscribers/model.h"

namespace aceline::subscribers {

// It has a hash table for each prefix length. Networks use few lengths, and the tables of the rare ones stay
// in the cache.
class prefix_index {
public:
    // `slots` is indexed by circuit_prefix::circuit. No slot is 0.
    prefix_index(std::span<const circuit_prefix> prefixes, std::span<const uint32_t> slots);

    // 0 if no prefix holds the address.
    uint32_t find(const wire::ip_address& address) const {
        return address.is_v4() ? find_in(v4_, v4_of(address)) : find_in(v6_, address);
    }
    // Fetches what find() will most likely need.
    void prefetch(const wire::ip_address& address) const {
        if (address.is_v4() && !v4_.empty()) {
            __builtin_prefetch(&v4_.front().entries[v4_.front().home_of(v4_of(address))]);
        } else if (!v6_.empty()) {
            __builtin_prefetch(&v6_.front().entries[v6_.front().home_of(address)]);
        }
    }

private:
    static uint32_t v4_of(const wire::ip_address& address) {
        return static_cast<uint32_t>(address.words[1] >> 32);
    }
    static uint32_t masked(uint32_t key, uint32_t mask) { return key & mask; }
    static wire::ip_address masked(const wire::ip_address& key, const wire::ip_address& mask) {
        return {{key.words[0] & mask.words[0], key.words[1] & mask.words[1]}};
    }
    static uint64_t hash_of(uint64_t key) {
        return fold_multiply(key ^ 0x2545f4914f6cdd1d, 0x9e3779b97f4a7c15) * 0xbf58476d1ce4e5b9;
    }
    static uint64_t hash_of(const wire::ip_address& key) {
        return hash_of(hash_of(key.words[0]) ^ key.words[1]);
    }

    template <class Key>
    struct table {
        struct entry {
            Key key{};
            uint32_t slot = 0;
        };

        size_t home_of(const Key& key) const {
            return (hash_of(masked(key, mask)) >> 32) * entries.size() >> 32;
        }
        // The place of the key, or else the empty one where it belongs.
        size_t place_of(const Key& key) const {
            size_t place = home_of(key);
            while (entries[place].slot != 0 && entries[place].key != masked(key, mask)) {
                place = place + 1 == entries.size() ? 0 : place + 1;
            }
            return place;
        }

        Key mask;
        std::vector<entry> entries;
    };

    template <class Key>
    static uint32_t find_in(const std::vector<table<Key>>& tables, const Key& key) {
        for (const table<Key>& each : tables) {
            if (const uint32_t slot = each.entries[each.place_of(key)].slot; slot != 0) {
                return slot;
            }
        }
        return 0;
    }

    std::vector<table<uint32_t>> v4_;  // longest first
    std::vector<table<wire::ip_address>> v6_;
};

}  // namespace aceline::subscribers
