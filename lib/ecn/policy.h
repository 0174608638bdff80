#pragma once

#include <cstdint>
#include <string_view>

#include "base/archive.h"

namespace aceline::ecn {

enum class mode : uint8_t { off, classic, accecn, accecn_2014 };

constexpr std::string_view name_of(mode feedback) {
    switch (feedback) {
        case mode::classic:
            return "classic";
        case mode::accecn:
            return "accecn";
        case mode::accecn_2014:
            return "accecn-2014";
        default:
            return "off";
    }
}

// When an ECN++ client sets ECT on its SYN (ECN++ section 4.2.3).
enum class syn_strategy : uint8_t {
    cache_failures,   // S2B: unless the server is known to lack AccECN
    cache_successes,  // S1: only if the server is known to have it
    always,           // S2A and S3
};

// The ECN part of a profile.
struct policy {
    mode feedback = mode::accecn;  // the most that is offered
    bool accecn_option = true;     // send the byte counters
    bool ecn_plus_plus = false;
    syn_strategy syn_ect = syn_strategy::cache_failures;
    bool sce = false;
    // Set on what an SCE leg sends, and required for ESCE. With 0, none is set or required.
    uint8_t sce_dscp = 3;
    uint32_t feedback_check = 0;  // send about one data segment in this many as CE (RFC 9768 5.3); 0 is never

    friend bool operator==(const policy&, const policy&) = default;
};

// Marks, counted from zero.
struct mark_counts {
    uint64_t ce_packets = 0;
    uint64_t ce_bytes = 0;
    uint64_t ect0_bytes = 0;
    uint64_t ect1_bytes = 0;

    friend bool operator==(const mark_counts&, const mark_counts&) = default;
    mark_counts& operator+=(const mark_counts& more) {
        ce_packets += more.ce_packets;
        ce_bytes += more.ce_bytes;
        ect0_bytes += more.ect0_bytes;
        ect1_bytes += more.ect1_bytes;
        return *this;
    }

    void persist(archive& ar) {
        ar.field(1, ce_packets);
        ar.field(2, ce_bytes);
        ar.field(3, ect0_bytes);
        ar.field(4, ect1_bytes);
    }
};

// The experimental DSCPs of SCE section 6.2.
constexpr bool is_sce_dscp(uint8_t dscp) {
    return dscp == 3 || dscp == 7 || dscp == 11;
}

}  // namespace aceline::ecn
