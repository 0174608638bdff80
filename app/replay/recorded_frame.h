// Turns what a capture holds into the Ethernet frames that a wire carried, and edits them.
#pragma once

#include <vector>

#include "app/analyze/segment.h"

namespace aceline::replay {

struct recorded_frame {
    std::vector<uint8_t> bytes;
    std::optional<analyze::segment> segment;  // if it is TCP with a good checksum

    // Writes back the addresses, ports, numbers, timestamp echo and SACK blocks of `segment`, and renews the
    // checksums. Other options stay as they are.
    void store();
    // The same headers around a part of the payload.
    recorded_frame part(uint32_t offset, uint32_t length) const;
};

recorded_frame parse_frame(std::vector<uint8_t> ethernet);

// Adds the Ethernet header that other link types lack, zeroes for what the snap length cut, and the checksums
// that were left to a NIC. A super-segment is split to fit `mtu`. Empty if the record is not worth a frame.
std::vector<recorded_frame> restore_frames(const drivers::capture_record& record, uint32_t mtu);

// Stands for every host whose address a capture does not give.
inline constexpr wire::mac_address unrecorded_mac{{0x02, 0, 0, 0, 0xff, 0xff}};

}  // namespace aceline::replay
