// The handshake tables of RFC 9768 section 3.1, without state. `flags` is tcp_header::ace(): AE, CWR, ECE.
#pragma once

#include <optional>

#include "ecn/arrival.h"
#include "ecn/policy.h"
#include "wire/tcp.h"

namespace aceline::ecn {

inline constexpr uint8_t plain_flags = 0b000;
inline constexpr uint8_t classic_syn_flags = 0b011;
inline constexpr uint8_t classic_syn_ack_flags = 0b001;
inline constexpr uint8_t accecn_syn_flags = 0b111;
inline constexpr uint8_t reserved_syn_ack_flags = 0b101;

// Section 3.2.1.
inline constexpr uint32_t ace_modulus = 8;
inline constexpr uint8_t initial_ace = 5;
inline constexpr std::array<uint32_t, 3> initial_fields{1, 0, 1};  // by wire::accecn_field

constexpr bool is_accurate(mode feedback) {
    return feedback == mode::accecn || feedback == mode::accecn_2014;
}

constexpr uint8_t syn_flags_for(mode offered) {
    if (is_accurate(offered)) {
        return accecn_syn_flags;
    }
    return offered == mode::classic ? classic_syn_flags : plain_flags;
}

// Section 3.1.3: every reserved combination asks for AccECN.
constexpr mode requested_by_syn(uint8_t flags) {
    if (flags == plain_flags) {
        return mode::off;
    }
    return flags == classic_syn_flags ? mode::classic : mode::accecn;
}

// The mode that a server enters, if `most` is the most it offers.
constexpr mode mode_after_syn(mode most, uint8_t flags) {
    if (is_accurate(most) && requested_by_syn(flags) == mode::accecn) {
        return most;
    }
    return most != mode::off && (flags & classic_syn_flags) == classic_syn_flags ? mode::classic : mode::off;
}

// Tables 2 and 3: how a SYN/ACK reports the SYN's IP-ECN field, and the third ACK the SYN/ACK's.
constexpr uint8_t handshake_encoding(codepoint arrived) {
    constexpr std::array<uint8_t, 4> by_codepoint{0b010, 0b011, 0b100, 0b110};
    return by_codepoint[static_cast<size_t>(arrived)];
}

constexpr std::optional<codepoint> handshake_decoding(uint8_t flags) {
    for (const codepoint mark : {codepoint::not_ect, codepoint::ect1, codepoint::ect0, codepoint::ce}) {
        if (handshake_encoding(mark) == flags) {
            return mark;
        }
    }
    return std::nullopt;
}

// The mode that a client enters, if `offered` is the most that one of its SYNs asked for.
constexpr mode mode_after_syn_ack(mode offered, uint8_t flags) {
    if (is_accurate(offered) && handshake_decoding(flags)) {
        return offered;
    }
    if (offered == mode::accecn && flags == reserved_syn_ack_flags) {
        return mode::accecn;
    }
    const bool ece_without_cwr = (flags & classic_syn_flags) == classic_syn_ack_flags;
    return offered != mode::off && ece_without_cwr ? mode::classic : mode::off;
}

// Section 3.2.2.1: whether a segment without SYN is of the kind that can carry the handshake encoding.
constexpr bool is_bare_ack(const wire::tcp_header& header, bool has_payload) {
    return !has_payload && header.options.sack_count == 0 && !header.has(wire::tcp_flag::fin);
}

// Section 3.2.2.3.
constexpr bool is_valid_transition(codepoint sent, codepoint arrived) {
    if (sent == codepoint::not_ect || sent == codepoint::ce) {
        return arrived == sent;
    }
    return arrived != codepoint::not_ect;
}

}  // namespace aceline::ecn
