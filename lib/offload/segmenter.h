// Transmit offload that changes no feedback (RFC 9768 section 3.3.4).
#pragma once

#include "offload/capabilities.h"
#include "offload/counters.h"
#include "packet/pool.h"
#include "tcp/output.h"

namespace aceline::offload {

// Turns TCP's super-segments into what one port can send. Payload is copied only if it is in no mbuf, or is
// shared and the port takes no chains.
class segmenter {
public:
    // Neither call makes more frames than this.
    static constexpr size_t max_frames = tcp::outgoing::max_slices;

    segmenter(const capabilities& port, packet::pool& buffers, counters<counter>& counts)
        : port_(port), buffers_(buffers), counts_(counts) {}

    // Both return how many frames they put in `frames`, and count what an empty pool made them leave out.
    // One frame for each wire segment. Those with payload have its length in tso_segsz, for the joiner.
    size_t wire_segments(const packet::path& route, const tcp::outgoing& segments, rte_mbuf** frames) {
        return build(route, segments, frames, false);
    }
    // The same, but runs of segments that the NIC's TSO will not alter stay together.
    size_t for_nic(const packet::path& route, const tcp::outgoing& segments, rte_mbuf** frames) {
        return build(route, segments, frames, true);
    }

private:
    using slices = std::span<const packet::slice* const>;

    size_t build(const packet::path& route, const tcp::outgoing& segments, rte_mbuf** frames, bool try_tso);
    rte_mbuf* without_payload(const packet::path& route, const tcp::outgoing& segment);
    void allow_fragmentation(rte_mbuf& frame, size_t wire_segments);
    size_t longest_run(slices payload) const;
    rte_mbuf* tso_chain(slices payload, uint32_t header_length);
    rte_mbuf* frame_around(const packet::slice& payload, uint32_t header_length, bool may_chain);
    rte_mbuf* frame_beside(const packet::slice& payload, uint32_t header_length, bool may_chain);
    rte_mbuf* link_for(const packet::slice& payload);

    capabilities port_;
    packet::pool& buffers_;
    counters<counter>& counts_;
    uint32_t next_ip_id_ = 0;
};

}  // namespace aceline::offload
