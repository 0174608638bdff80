#pragma once

#include "pipeline/handover.h"
#include "pipeline/pool_level.h"
#include "pipeline/worker.h"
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
    frame_span arrived;  // in this poll
    std::array<rte_mbuf*, burst_size> room{};

    bool is_destination_of(const rte_mbuf& frame) const {
        return wire::load_raw<wire::mac_address>(packet::data_of(frame)) == attachment.mac;
    }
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

    void drop(rte_mbuf* frame, counter why) const {
        counts.pipeline.add(why);
        rte_pktmbuf_free(frame);
    }
    void drop(rte_mbuf* frame, wire::parse_status why) const {
        counts.malformed.add(why);
        rte_pktmbuf_free(frame);
    }
    // For ARP and NDP, which a NIC steers to one worker although all need them.
    void copy_to_other_workers(uint16_t port, const rte_mbuf& frame) const {
        const wire::worker_place place = handover.place();
        for (unsigned other = 0; other < place.count; ++other) {
            if (other == place.index) {
                continue;
            }
            if (packet::buffer copy = buffers.copy_of(frame)) {
                handover.send(other, {copy.release(), port, handed_frame::kind::overheard});
            } else {
                counts.offload.add(offload::counter::drop_no_buffer);
            }
        }
    }
};

}  // namespace aceline::pipeline
