// What `source` and `http` send, and what the load generator sends and checks.
#pragma once

#include "base/archive.h"
#include "wire/bytes.h"

namespace aceline::service {

// A place in an endless run of bytes whose period is prime, so that misplaced data does not match. Streams
// start at one of 256 places, which their first byte names, so that data of another flow does not match
// either.
class pattern {
public:
    static constexpr uint32_t period = 32749;

    pattern() = default;
    explicit pattern(uint8_t first_byte) : position_(static_cast<uint16_t>(first_byte * start_spacing)) {}

    // The next bytes, at most `period`. They are static.
    wire::bytes take(uint32_t length);
    // Whether `data` is what comes next.
    bool matches(wire::bytes data);

    // All that take() returns lies in this. Snapshots refer to it by position, so it must not change.
    static wire::bytes table();
    void persist(archive& ar) { position_ = static_cast<uint16_t>(ar.value(1, position_) % period); }

private:
    static constexpr uint32_t start_spacing = 127;

    uint16_t position_ = 0;
};

}  // namespace aceline::service
