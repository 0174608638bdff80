// Does for a frame from the kernel what its virtio header leaves to a NIC, where the worker cannot.
#pragma once

#include <functional>
#include <span>

#include "drivers/kernel/virtio_header.h"
#include "wire/bytes.h"

namespace aceline::drivers {

// The checksum field holds the sum of the pseudo-header. False if the header points outside the frame.
bool finish_virtio_checksum(std::span<uint8_t> frame, const virtio_header& header);

// Calls `take` with each wire frame of a super-segment of TCP or UDP, which may be in a UDP tunnel such as
// VXLAN. False, without a call, for any other.
bool cut_super_segment(wire::bytes frame, const virtio_header& header,
                       const std::function<void(wire::bytes)>& take);

}  // namespace aceline::drivers
