#pragma once

#include <cstdint>

namespace aceline::offload {

// What a port's hardware TSO may be given.
struct tso_limits {
    bool ipv4 = false;
    bool ipv6 = false;
    bool keeps_cwr = false;  // on every segment; if not, or not known, it gets no super-segment with CWR set
    uint16_t max_buffers = 32;             // in a super-segment
    uint16_t max_buffers_per_segment = 8;  // in one wire segment, the header's included
    uint16_t min_mss = 256;
    uint16_t max_mss = 9216;
    // A virtual NIC may pass a super-segment on uncut, and Linux then counts its CE as one packet's.
    bool may_deliver_uncut = false;
};

// What the driver found a port can do, and what the settings let us use.
struct capabilities {
    uint16_t max_buffers = 1;  // in an ordinary frame; with 1, payload that is not in one piece is copied
    bool ipv4_checksum = false;
    bool tcp_checksum = false;  // the driver, not the worker, writes the pseudo-header sum that its NIC wants
    tso_limits tso;
    bool super_segments = true;  // the sender builds them, for the NIC or for our segmenter
    bool coalesce = true;        // our coalescer merges what arrives

    // Whether TSO is of use for this IP version. A wire segment takes two buffers: the headers' and its own.
    constexpr bool segments_tcp(bool v4) const {
        return (v4 ? tso.ipv4 : tso.ipv6) && tcp_checksum && tso.max_buffers > 2 &&
               tso.max_buffers_per_segment >= 2;
    }
};

}  // namespace aceline::offload
