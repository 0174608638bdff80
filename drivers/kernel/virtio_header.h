// The header that tells of a super-segment or an unfinished checksum (virtio 1.2 section 5.1.6). Linux's own
// declaration does not compile as C++.
#pragma once

#include <cstdint>

namespace aceline::drivers {

struct virtio_header {
    enum flag : uint8_t { needs_checksum = 1, checksum_valid = 2 };
    // With `classic_ecn`, CWR belongs to the first wire segment alone. Without it, all have the same flags.
    enum gso : uint8_t { whole = 0, tcp_v4 = 1, tcp_v6 = 4, udp = 5, classic_ecn = 0x80 };

    uint8_t flags = 0;
    uint8_t gso_type = whole;
    uint16_t header_length = 0;
    uint16_t segment_size = 0;
    uint16_t checksum_start = 0;
    uint16_t checksum_offset = 0;  // from checksum_start

    bool is_unfinished() const { return (flags & needs_checksum) != 0; }
    bool is_tcp_gso() const {
        return (gso_type & ~classic_ecn) == tcp_v4 || (gso_type & ~classic_ecn) == tcp_v6;
    }
};
static_assert(sizeof(virtio_header) == 10);

}  // namespace aceline::drivers
