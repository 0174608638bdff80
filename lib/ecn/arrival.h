#pragma once

#include <array>

#include "wire/ip.h"

namespace aceline::ecn {

// If nothing shows that an ACK is newer than the last, an ACE step above this more likely means that the ACK
// was reordered than that so many marks arrived.
inline constexpr uint32_t largest_unproven_step = 3;

using codepoint = wire::ecn_codepoint;

// The IP-ECN fields of one packet, or of several in a row that were coalesced.
struct arrival {
    std::array<uint32_t, 4> bytes{};  // of payload, by codepoint
    uint16_t packets = 0;
    uint16_t ce_packets = 0;
    codepoint first = codepoint::not_ect;
    codepoint last = codepoint::not_ect;
    bool ce_began_within = false;  // a packet after the first was CE while the one before it was not
    uint8_t dscp = 0;

    // `count` is above 1 only for what hardware LRO merged.
    constexpr void add(codepoint mark, uint32_t payload, uint16_t count = 1) {
        if (packets == 0) {
            first = last = mark;
        }
        if (mark == codepoint::ce) {
            ce_began_within = ce_began_within || last != codepoint::ce;
            ce_packets = static_cast<uint16_t>(ce_packets + count);
        }
        bytes[static_cast<size_t>(mark)] += payload;
        packets = static_cast<uint16_t>(packets + count);
        last = mark;
    }
    constexpr uint32_t bytes_of(codepoint mark) const { return bytes[static_cast<size_t>(mark)]; }
    constexpr uint32_t total_bytes() const { return bytes[0] + bytes[1] + bytes[2] + bytes[3]; }
};

}  // namespace aceline::ecn
