#pragma once

#include <array>
#include <memory>

#include "packet/pool.h"
#include "pipeline/port.h"

struct rte_ring;

namespace aceline::bench {

// Two net_ring ports, back to back. Frames cross as they are, so each end may be on another core.
class ring_cable {
public:
    // With `offload_checksums` the ends stand for NICs that fill in and verify checksums: nobody computes
    // any.
    ring_cable(uint8_t number, packet::pool& buffers, bool offload_checksums);
    ring_cable(const ring_cable&) = delete;
    ring_cable& operator=(const ring_cable&) = delete;
    // Frees the frames that are still on it.
    ~ring_cable();

    pipeline::port_attachment end(size_t side) const;

private:
    class ring_port;

    uint8_t number_;
    bool offload_checksums_;
    std::array<rte_ring*, 2> rings_{};
    std::array<std::unique_ptr<ring_port>, 2> ports_;
};

}  // namespace aceline::bench
