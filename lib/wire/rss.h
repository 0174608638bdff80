// Which worker owns a flow. NICs are given the same key and table, so most packets arrive at their owner.
#pragma once

#include <array>
#include <bit>

#include "wire/stray_legs.h"

namespace aceline::wire {

// A Toeplitz key of this pair of bytes, repeated, hashes both directions of a flow alike.
inline constexpr std::array<uint8_t, 2> rss_key_pattern{0x6d, 0x5a};
inline constexpr uint32_t rss_table_size = 128;

// What entry `index` of a NIC's redirection table should hold.
constexpr unsigned rss_table_entry(uint32_t index, unsigned workers) {
    return index % rss_table_size % workers;
}

// The low 16 bits of the Toeplitz hash. The key repeats every 16 bits, so the input can be folded to 16
// first.
constexpr uint16_t rss_hash(const flow_key& flow) {
    uint64_t folded = flow.local_address.words[0] ^ flow.local_address.words[1] ^
                      flow.remote_address.words[0] ^ flow.remote_address.words[1];
    folded ^= folded >> 32;
    folded ^= folded >> 16;
    const unsigned input =
        __builtin_bswap16(static_cast<uint16_t>(folded)) ^ flow.local_port ^ flow.remote_port;
    constexpr auto key = static_cast<uint16_t>(rss_key_pattern[0] << 8 | rss_key_pattern[1]);
    unsigned hash = 0;
    for (int bit = 0; bit < 16; ++bit) {
        hash ^= (input >> (15 - bit) & 1) * std::rotl(key, bit);
    }
    return static_cast<uint16_t>(hash);
}

// A worker's place among its peers.
struct worker_place {
    unsigned index = 0;
    unsigned count = 1;
    stray_legs* strays = nullptr;  // only after an upgrade

    constexpr unsigned steered_to(const flow_key& flow) const {
        return count == 1 ? 0 : rss_table_entry(rss_hash(flow), count);
    }
    unsigned owner_of(const flow_key& flow) const {
        return strays == nullptr ? steered_to(flow) : strays->owner_of(flow).value_or(steered_to(flow));
    }
    bool owns(const flow_key& flow) const { return owner_of(flow) == index; }
};

}  // namespace aceline::wire
