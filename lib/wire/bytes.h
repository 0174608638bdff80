// Unaligned big-endian loads and stores.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <span>

namespace aceline::wire {

static_assert(std::endian::native == std::endian::little);

using bytes = std::span<const uint8_t>;

template <class T>
T load_raw(const uint8_t* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

template <class T>
void store_raw(uint8_t* to, const T& value) {
    std::memcpy(to, &value, sizeof value);
}

inline uint16_t load16(const uint8_t* from) {
    return __builtin_bswap16(load_raw<uint16_t>(from));
}

inline uint32_t load24(const uint8_t* from) {
    return uint32_t{load16(from)} << 8 | from[2];
}

inline uint32_t load32(const uint8_t* from) {
    return __builtin_bswap32(load_raw<uint32_t>(from));
}

inline void store16(uint8_t* to, uint32_t value) {
    store_raw(to, __builtin_bswap16(static_cast<uint16_t>(value)));
}

inline void store24(uint8_t* to, uint32_t value) {
    store16(to, value >> 8);
    to[2] = static_cast<uint8_t>(value);
}

inline void store32(uint8_t* to, uint32_t value) {
    store_raw(to, __builtin_bswap32(value));
}

}  // namespace aceline::wire
