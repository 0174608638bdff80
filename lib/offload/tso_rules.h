// What a NIC's TSO may be given. It must cut a super-segment into exactly the frames that software would have
// built, with the same ECN feedback (RFC 9768 section 3.3.4). The segmenter and the joiner both ask here.
#pragma once

#include "offload/capabilities.h"
#include "wire/ip.h"
#include "wire/tcp.h"

namespace aceline::offload {

// FIN and PSH belong to the last wire segment of a super-segment. TSO copies the other flags to all.
inline constexpr uint16_t last_segment_flags = wire::tcp_flag::fin | wire::tcp_flag::psh;

enum class tso_verdict : uint8_t { allowed, unsupported, may_clear_cwr, may_undercount_ce };

// For segments that share these TCP flags and this IP-ECN field.
constexpr tso_verdict tso_verdict_for(const capabilities& port, bool v4, uint16_t flags,
                                      wire::ecn_codepoint mark) {
    // Each wire segment needs an urgent pointer of its own.
    if (!port.segments_tcp(v4) || (flags & wire::tcp_flag::urg) != 0) {
        return tso_verdict::unsupported;
    }
    if ((flags & wire::tcp_flag::cwr) != 0 && !port.tso.keeps_cwr) {
        return tso_verdict::may_clear_cwr;
    }
    return port.tso.may_deliver_uncut && mark == wire::ecn_codepoint::ce ? tso_verdict::may_undercount_ce
                                                                         : tso_verdict::allowed;
}

// A super-segment as it grows by one wire segment at a time. The first one's payload sets the MSS.
class tso_run {
public:
    // `buffers`: the mbufs of the first wire segment, with its headers.
    constexpr tso_run(const tso_limits& limits, uint32_t mss, uint32_t buffers)
        : mss_(mss),
          last_(mss),
          room_(mss != 0 && mss >= limits.min_mss && mss <= limits.max_mss && buffers < limits.max_buffers
                    ? limits.max_buffers - buffers
                    : 0) {}

    // Only the last wire segment may be short.
    constexpr bool accepts(uint32_t payload) const {
        return room_ != 0 && last_ == mss_ && payload != 0 && payload <= mss_;
    }
    constexpr void add(uint32_t payload) {
        last_ = payload;
        --room_;
    }

private:
    uint32_t mss_;
    uint32_t last_;
    uint32_t room_;  // further mbufs that the NIC takes
};

}  // namespace aceline::offload
