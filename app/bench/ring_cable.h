#pragma once

#include <array>
#include <memory>
#include <vector>

#include "packet/pool.h"
#include "pipeline/port.h"

struct rte_ring;

namespace aceline::bench {

// Two net_ring ports, back to back. Frames cross as they are, so each end may be on another core.
class ring_cable {
public:
    // With `offload_checksums` the ends stand for NICs that fill in and verify checksums: nobody computes
    // any. End 1 has `queues`, over which IPv4 is spread as by RSS.
    ring_cable(uint8_t number, packet::pool& buffers, bool offload_checksums, uint16_t queues = 1);
    ring_cable(const ring_cable&) = delete;
    ring_cable& operator=(const ring_cable&) = delete;
    // Frees the frames that are still on it.
    ~ring_cable();

    pipeline::port_attachment end(size_t side, size_t queue = 0) const;

private:
    class ring_end;

    uint8_t number_;
    bool offload_checksums_;
    std::array<std::vector<rte_ring*>, 2> rings_;  // towards each end
    std::vector<uint16_t> devices_;
    std::array<std::vector<std::unique_ptr<ring_end>>, 2> queues_;
};

}  // namespace aceline::bench
