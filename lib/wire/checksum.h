// The Internet checksum (RFC 1071). Sums are kept in the byte order of the wire, so none is ever swapped.
#pragma once

#include <cstdint>

#include "wire/address.h"
#include "wire/bytes.h"

namespace aceline::wire {

// Adds 64-bit words with end-around carry.
class checksum {
public:
    void add_raw(uint64_t word) {
        total_ += word;
        total_ += total_ < word ? 1 : 0;
    }
    void add_number(uint16_t value) { add_raw(__builtin_bswap16(value)); }
    // `data` must start at an even offset of what is summed.
    void add(bytes data);
    // The same, inlined for a header whose length is a multiple of four.
    void add_header(const uint8_t* header, size_t length) {
        uint64_t words = 0;
        for (size_t offset = 0; offset < length; offset += 4) {
            words += load_raw<uint32_t>(header + offset);
        }
        add_raw(words);
    }
    // Adds the folded sum of a part that starts `offset` bytes into what is summed.
    void add_part(uint16_t sum, size_t offset) { add_raw(offset % 2 == 0 ? sum : __builtin_bswap16(sum)); }
    // The marker of a mapped IPv4 address is 0xffff, which adds nothing: one form serves both families.
    void add_pseudo_header(const ip_address& source, const ip_address& destination, uint8_t protocol,
                           uint32_t length) {
        add_raw(source.words[0]);
        add_raw(source.words[1]);
        add_raw(destination.words[0]);
        add_raw(destination.words[1]);
        add_raw(__builtin_bswap32(length + protocol));
    }

    uint16_t folded() const {
        const auto half = static_cast<uint32_t>((total_ + std::rotl(total_, 32)) >> 32);
        return static_cast<uint16_t>((half + std::rotl(half, 16)) >> 16);
    }
    // What goes into a checksum field, with store_raw.
    uint16_t field() const { return static_cast<uint16_t>(~folded()); }
    // For a sum that includes the checksum field.
    bool valid() const { return folded() == 0xffff; }

private:
    uint64_t total_ = 0;
};

inline uint16_t sum_of(bytes data) {
    checksum sum;
    sum.add(data);
    return sum.folded();
}

// Corrects a checksum field after one aligned 16-bit word, given raw, has changed (RFC 1624).
inline void patch_checksum(uint8_t* field, uint16_t before, uint16_t after) {
    checksum sum;
    sum.add_raw(uint64_t{static_cast<uint16_t>(~load_raw<uint16_t>(field))} + static_cast<uint16_t>(~before) +
                after);
    store_raw(field, sum.field());
}

}  // namespace aceline::wire
