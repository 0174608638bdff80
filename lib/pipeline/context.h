#pragma once

#include <memory>

#include "pipeline/bridge.h"
#include "pipeline/handover.h"
#include "service/host.h"
#include "tcp/stack.h"

namespace aceline::pipeline {

// What the receiving stages know of one port.
struct ingress_port {
    uint16_t index = 0;
    uint16_t mtu = 0;
    port_attachment attachment;
    bool sce_boundary = false;
    bool has_addresses = false;
    std::unique_ptr<bridge> onward;  // to the other inline port, if this is one
    frame_span arrived;              // in this poll
    std::array<rte_mbuf*, burst_size> room{};
};

// The parts of a worker that the receiving stages work with.
struct context {
    tcp::stack& tcp;
    net::stack& net;
    service::host& services;
    pipeline::handover& handover;
    packet::pool& buffers;
    const pool_level& level;
    stage_counters& counts;
    const std::vector<activity*>& activities;
};

}  // namespace aceline::pipeline
