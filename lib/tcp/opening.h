// What an owner may ask of a handshake, and what it learns from one.
#pragma once

#include <optional>

#include "base/archive.h"
#include "base/seq32.h"
#include "wire/tcp.h"

namespace aceline::tcp {

// What a SYN or SYN/ACK offered.
struct syn_offer {
    seq32 isn;
    uint32_t timestamp = 0;
    uint16_t mss = 0;
    uint8_t window_scale = 0;
    uint8_t options = 0;  // of wire::tcp_option: window_scale, sack_permitted, timestamps

    bool has(uint8_t option) const { return (options & option) != 0; }

    void persist(archive& ar) {
        ar.field(1, isn);
        ar.field(2, timestamp);
        ar.field(3, mss);
        ar.field(4, window_scale);
        ar.field(5, options);
    }
};

struct open_options {
    // Full segments from the peer should hold at most this much payload, so that they cross to the other leg
    // one for one: give it that leg's segment_payload(). 0: whatever our MTU allows.
    uint32_t payload_limit = 0;
    // For connect: send this ISN and timestamp and these options, so that the SYN's real sender could take
    // the answer.
    std::optional<syn_offer> impersonate;
    // Our segments carry at most this much payload. 0: as much as the path allows.
    uint32_t segment_limit = 0;
};

// What a valid SYN cookie remembered.
struct cookie {
    // Ours, for windows of up to 64 MB. It is fixed, because the profile may be reloaded before the ACK
    // comes.
    static constexpr uint8_t window_scale = 10;

    syn_offer offer;
    uint8_t ecn_bits = 0;
};

enum class icmp_error : uint8_t { too_big, refused, unreachable };

}  // namespace aceline::tcp
