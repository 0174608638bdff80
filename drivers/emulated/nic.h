// An emulated NIC with checksum offload, TSO and LRO, and the habits of real ones.
#pragma once

#include <deque>
#include <vector>

#include "packet/pool.h"
#include "pipeline/port.h"

namespace aceline::nic {

// Which wire segments of a super-segment keep its CWR flag.
enum class cwr_habit : uint8_t {
    keeps,
    first_only,   // what RFC 3168 wants, and i40e does
    not_on_last,  // the 82599
};

enum class lro_habit : uint8_t {
    none,
    respects_ecn,  // a change of the IP-ECN field, AE, CWR or ECE ends a merge
    ignores_ecn,   // the first segment's survive
};

struct behaviour {
    cwr_habit cwr = cwr_habit::keeps;
    bool keeps_ae = true;
    lro_habit lro = lro_habit::none;
    // A frame that breaks these is lost.
    uint16_t max_buffers = 64;
    uint16_t max_buffers_per_segment = 8;
    uint16_t min_mss = 256;

    // What a driver that knows the NIC would tell the worker.
    offload::capabilities capabilities() const;
};

struct model_counts {
    uint64_t super_segments = 0;
    uint64_t merged_frames = 0;
    uint64_t refused = 0;  // frames that broke a limit, or whose offload fields were wrong
};

// Sits between a worker and a port that carries plain wire frames, each in one mbuf. It shares no code with
// lib/offload, which it is there to check.
class model final : public pipeline::port_queue {
public:
    model(const behaviour& habits, pipeline::port_queue& wire, packet::pool& buffers)
        : habits_(habits), wire_(wire), buffers_(buffers) {}

    size_t receive(std::span<rte_mbuf*> frames) override;
    size_t transmit(std::span<rte_mbuf*> frames) override;

    const model_counts& counts() const { return counts_; }

private:
    bool within_limits(const rte_mbuf& frame) const;
    void cut(const rte_mbuf& frame);
    void emit(const rte_mbuf& request, std::vector<uint8_t>& whole);
    bool drain();
    bool merge(rte_mbuf& into, rte_mbuf& next);

    behaviour habits_;
    pipeline::port_queue& wire_;
    packet::pool& buffers_;
    std::deque<packet::buffer> leaving_;
    model_counts counts_;
};

}  // namespace aceline::nic
