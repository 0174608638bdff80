// Receives on one port of inline mode. Each frame is bridged, goes to a split flow, or, if it is for one of
// our own addresses, goes to host_input. No other stage of the pipeline knows of inline mode.
#pragma once

#include "pipeline/bridge.h"
#include "pipeline/host_input.h"
#include "service/inline_mode.h"

namespace aceline::pipeline {

class inline_input {
public:
    inline_input(const context& parts, const ingress_port& port, uint16_t other_port, output& out,
                 delivery& tcp_in, host_input& host)
        : parts_(parts),
          port_(port),
          mode_(*parts.services.transit()),
          delivery_(tcp_in),
          host_(host),
          bridge_(other_port, out, parts.buffers, parts.level, parts.counts) {}

    // Owns the frames, at most burst_size, and takes them through every stage up to the services.
    void receive(frame_span frames);

private:
    bool is_own_address(const wire::flow_key& key) const {
        return port_.has_addresses && parts_.net.owns(key.zone, key.local_address);
    }
    bool is_for_own_mac(const rte_mbuf& frame) const {
        return port_.has_addresses && port_.is_destination_of(frame);
    }

    void classify(parsed_frame& parsed);
    void on_tcp_in_transit(parsed_frame& parsed);
    bool took_tcp_error(const parsed_frame& parsed);
    parsed_frame* deliver(tcp::table_entry* entry, parsed_frame& first, uint32_t hash);
    void on_unmatched(parsed_frame& arrived, uint32_t hash);
    void pass(const parsed_frame& parsed) { bridge_.pass(parsed.frame, parsed.headers); }

    context parts_;
    const ingress_port& port_;
    service::inline_mode& mode_;
    delivery& delivery_;
    host_input& host_;
    bridge bridge_;
};

}  // namespace aceline::pipeline
