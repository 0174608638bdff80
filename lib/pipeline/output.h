// Where every frame that the worker sends goes: to its next hop's address, and on to its port.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "net/stack.h"
#include "pipeline/port_output.h"
#include "tcp/flow_table.h"

namespace aceline::pipeline {

class output final : public tcp::output, public packet::frame_sink {
public:
    // `net` is not used before the first frame, so it may be constructed later.
    output(std::vector<std::unique_ptr<port_output>> ports, net::stack* net, const secret& key)
        : ports_(std::move(ports)), net_(net), hasher_(key) {}
    virtual ~output() = default;

    // Uploads that a proxy relays from this port count as their clients'. `legs` outlives all use of this.
    void charge_uploads_from(std::optional<uint16_t> port, const tcp::flow_table& legs) {
        uploads_from_ = port;
        legs_ = &legs;
    }

    void set_time(instant now) { now_ = now; }
    instant now() const { return now_; }
    port_output& port(uint16_t index) { return *ports_[index]; }
    const std::vector<std::unique_ptr<port_output>>& ports() const { return ports_; }

    uint32_t room_for(const packet::path& route) override {
        return port(route.port()).room_for(flow_on(route));
    }
    bool has_room_for_sparse(const packet::path& route, bool is_short) override {
        return port(route.port()).has_room_for_sparse(flow_on(route), is_short);
    }
    cc::shaping shaping_of(const packet::path& route) override {
        return port(route.port()).shaping_of(flow_on(route));
    }
    bool is_full(uint16_t index) override { return port(index).is_full(); }
    void send(packet::path& route, const tcp::outgoing& segments) override;
    uint32_t subscriber_of(const packet::path& route) override {
        return port(route.port()).egress().subscriber_of({route.key.local_address, route.key.remote_address});
    }
    uint16_t circuit_profile_of(const packet::path& route) override {
        return port(route.port())
            .egress()
            .circuit_profile_of({route.key.local_address, route.key.remote_address});
    }
    void note_wait(const packet::path& route, duration wait, uint32_t segments) override {
        port(route.port()).relay_delay().add(wait, segments);
    }
    void send(uint16_t port, packet::buffer frame) override;
    // Frames of other hosts, fit to be sent as they are. If the port queues, hash.usr holds their flow hash.
    void forward(uint16_t port, frame_span frames);

    // Names a frame's flow to the AQM.
    uint32_t flow_hash_of(const rte_mbuf& frame, const wire::frame_headers& headers) const;
    uint32_t flow_hash_of(const rte_mbuf& frame) const {
        wire::frame_headers headers = wire::parse_frame(packet::first_bytes(frame));
        wire::look_inside(packet::first_bytes(frame), frame.pkt_len, headers);
        return flow_hash_of(frame, headers);
    }

private:
    // An inline leg has the client's own address.
    const wire::ip_address* uploader_on(const packet::path& route) const {
        return uploads_from_ && route.link_version != packet::path::pinned ? proxied_client_of(route)
                                                                           : nullptr;
    }
    const wire::ip_address* proxied_client_of(const packet::path& route) const;
    aqm::own_flow flow_on(const packet::path& route) const {
        return {route.key.local_address, route.key.remote_address, route.hash, route.dscp,
                uploader_on(route)};
    }
    void hold(const packet::path& route, const tcp::outgoing& segments);

    std::vector<std::unique_ptr<port_output>> ports_;
    net::stack* net_;
    wire::flow_hasher hasher_;
    instant now_;
    std::optional<uint16_t> uploads_from_;
    const tcp::flow_table* legs_ = nullptr;
};

}  // namespace aceline::pipeline
