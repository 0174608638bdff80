// Undoes receive offloads, so that a bridged frame leaves as it was, or would have been, on a wire.
#pragma once

#include "packet/frame_sink.h"
#include "packet/pool.h"
#include "wire/frame.h"

namespace aceline::offload {

inline bool was_merged(const rte_mbuf& frame) {
    return (frame.ol_flags & RTE_MBUF_F_RX_LRO) != 0;
}

// A virtual NIC may vouch for a packet's data and leave its checksum unfinished.
inline bool lacks_checksum(const rte_mbuf& frame) {
    return (frame.ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) == RTE_MBUF_F_RX_L4_CKSUM_NONE;
}

// Writes the checksum of a TCP or UDP packet, and leaves any other frame alone.
void finish_checksum(rte_mbuf& frame, const wire::frame_headers& headers);

enum class split_result : uint8_t { done, not_tcp, no_buffer };

// Sends copies of the wire segments of a merged frame, none with more than `mtu` bytes after its EtherType.
split_result split_merged(const rte_mbuf& frame, const wire::frame_headers& headers, uint16_t mtu,
                          packet::pool& buffers, uint16_t port, packet::frame_sink& output);

}  // namespace aceline::offload
