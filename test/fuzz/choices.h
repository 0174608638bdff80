#pragma once

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <utility>

#include "wire/bytes.h"

namespace aceline::fuzz {

inline void require(bool holds, const char* what) {
    if (!holds) {
        std::fprintf(stderr, "violated: %s\n", what);
        std::abort();
    }
}

// A fuzzer's input as a series of decisions. Yields zeros once it is used up.
class choices {
public:
    explicit choices(wire::bytes input) : rest_(input) {}

    bool used_up() const { return rest_.empty(); }
    wire::bytes bytes(size_t most) {
        const size_t count = std::min(most, rest_.size());
        return std::exchange(rest_, rest_.subspan(count)).first(count);
    }
    uint8_t byte() { return used_up() ? 0 : bytes(1)[0]; }
    bool flag() { return byte() % 2 != 0; }
    uint16_t word() {
        const uint8_t high = byte();
        return static_cast<uint16_t>(high << 8 | byte());
    }

private:
    wire::bytes rest_;
};

}  // namespace aceline::fuzz
