// Receives on one port of inline mode. Each frame is bridged, goes to a split flow, or, if it is for one of
// our own addresses, goes to host_input. No other stage of the pipeline knows of inline mode.
#pragma once

#include "pipeline/bridge.h"
#include "pipeline/host_input.h"
#include "service/split_flow.h"

namespace aceline::pipeline {

class inline_input final : private transit_port {
public:
    inline_input(const context& parts, const ingress_port& port, uint16_t other_port, bit_rate other_rate,
                 output& out, delivery& tcp_in, host_input& host, fragment_input& fragments)
        : parts_(parts),
          port_(port),
          mode_(*parts.services.transit()),
          delivery_(tcp_in),
          host_(host),
          fragments_(fragments),
          bridge_(other_port, other_rate, out, parts.buffers, parts.level, parts.counts) {}
    virtual ~inline_input() = default;

    // Owns the frames, at most burst_size, and takes them through every stage up to the services.
    void receive(frame_span frames);
    // Owns a fragment that another worker has sent to its flow's owner.
    void receive_steered_fragment(rte_mbuf* frame);
    // A copy of ARP or NDP that another worker received on this port.
    void overhear(const rte_mbuf& frame) { snoop(frame, wire::parse_frame(packet::first_bytes(frame))); }

private:
    bool is_own_address(const wire::flow_key& key) const {
        return port_.has_addresses && parts_.net.owns(key.zone, key.local_address);
    }
    // Our own addresses are in no PPPoE session and on no LSP.
    bool is_to_own_address(const parsed_frame& parsed) const {
        return is_own_address(parsed.segment.key) && !parsed.headers.shim;
    }
    bool is_for_own_mac(const rte_mbuf& frame) const {
        return port_.has_addresses && port_.is_destination_of(frame);
    }

    bool terminates(const parsed_frame& first) const override;
    void bridge_fragment(net::fragment& passing) override;

    void classify(parsed_frame& parsed);
    bool is_fragment_in_transit(const parsed_frame& parsed) const;
    bool snoop(const rte_mbuf& frame, const wire::frame_headers& headers);
    bool consult(service::split_flow& flow, tcp::connection& leg, parsed_frame& arrived, uint32_t hash);
    void on_tcp_in_transit(parsed_frame& parsed);
    bool took_tcp_error(const parsed_frame& parsed);
    // The error's key must be in the table.
    bool quotes_our_segment(const net::tcp_error& error) const;
    parsed_frame* deliver(tcp::table_entry* entry, parsed_frame& first, uint32_t hash);
    void pass_stranger(const parsed_frame& parsed);
    void on_unmatched(parsed_frame& arrived, uint32_t hash);
    void pass(const parsed_frame& parsed) { bridge_.pass(parsed.frame, parsed.headers); }

    context parts_;
    const ingress_port& port_;
    service::inline_mode& mode_;
    delivery& delivery_;
    host_input& host_;
    fragment_input& fragments_;
    bridge bridge_;
};

}  // namespace aceline::pipeline
