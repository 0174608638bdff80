#pragma once

#include <cstdint>

namespace aceline {

// A TCP sequence number. It has no operator<: wrapping order is not transitive and must not reach a sort.
struct seq32 {
    uint32_t raw = 0;

    friend constexpr bool operator==(seq32, seq32) = default;
    friend constexpr seq32 operator+(seq32 from, uint32_t count) { return {from.raw + count}; }
    friend constexpr seq32 operator-(seq32 from, uint32_t count) { return {from.raw - count}; }
    constexpr seq32& operator+=(uint32_t count) { return *this = *this + count; }

    // The distance forward from `start`, which must not be after this number.
    constexpr uint32_t since(seq32 start) const { return raw - start.raw; }
    constexpr bool before(seq32 other) const { return static_cast<int32_t>(raw - other.raw) < 0; }
    constexpr bool after(seq32 other) const { return other.before(*this); }
    constexpr bool within(seq32 start, uint32_t length) const { return since(start) < length; }
};

constexpr seq32 earlier(seq32 a, seq32 b) {
    return a.before(b) ? a : b;
}

constexpr seq32 later(seq32 a, seq32 b) {
    return a.before(b) ? b : a;
}

}  // namespace aceline
