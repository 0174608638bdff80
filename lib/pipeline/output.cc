#include "pipeline/output.h"

#include "tcp/connection.h"

namespace aceline::pipeline {

void output::send(packet::path& route, const tcp::outgoing& segments) {
    if (route.link_version != packet::path::pinned && route.link_version != net_->link_version() &&
        !net_->resolve(route, now_)) [[unlikely]] {
        hold(route, segments);
        return;
    }
    port(route.port()).send(route, segments, uploader_on(route), now_);
}

// The leg is found anew each time, so that no flow has to store its circuit, and a reload applies to it at
// once.
const wire::ip_address* output::proxied_client_of(const packet::path& route) const {
    const tcp::table_entry* entry = legs_->find(route.key, route.hash);
    if (entry == nullptr || entry->in_time_wait()) {
        return nullptr;
    }
    const auto& leg = static_cast<const tcp::connection&>(*entry);
    const wire::flow_key* other = leg.other_leg();
    if (other == nullptr || other->zone.port() != uploads_from_ || other == &leg.key()) {
        return nullptr;
    }
    // With both legs on the subscribers' port, the one that leads to a subscriber is a download.
    const bool is_download =
        route.port() == uploads_from_ && ports_[route.port()]->egress().subscriber_of(
                                             {route.key.local_address, route.key.remote_address}) != 0;
    return is_download ? nullptr : &other->remote_address;
}

void output::hold(const packet::path& route, const tcp::outgoing& segments) {
    std::array<rte_mbuf*, offload::segmenter::max_frames> frames;
    const size_t made = port(route.port()).segmenter().wire_segments(route, segments, frames.data());
    for (rte_mbuf* frame : std::span(frames).first(made)) {
        net_->hold(route, packet::buffer(frame), now_);
    }
}

void output::send(uint16_t port, packet::buffer frame) {
    port_output& way = *ports_[port];
    if (way.queues()) {
        const uint32_t hash = flow_hash_of(*frame);
        way.enqueue(std::move(frame), hash, now_);
    } else {
        rte_mbuf* released = frame.release();
        way.pass({&released, 1}, port_output::backlog_size, now_);
    }
}

void output::forward(uint16_t port, frame_span frames) {
    port_output& way = *ports_[port];
    if (!way.queues()) {
        way.pass(frames, port_output::backlog_size / 2, now_);
        return;
    }
    way.egress().enqueue_forwarded(frames, now_);
}

// All fragments of a packet hash alike. What is not IP is told apart by its EtherType, and by its PPPoE
// session or its labels.
uint32_t output::flow_hash_of(const rte_mbuf& frame, const wire::frame_headers& headers) const {
    const wire::ethernet_header& ethernet = headers.ethernet;
    const wire::ip_header& ip = headers.ip;
    if (!headers.is_ip()) {
        const uint64_t channel = headers.status == wire::parse_status::ok
                                     ? wire::channel_of(packet::first_bytes(frame), ethernet)
                                     : 0;
        return hasher_({.local_address = {{channel, 0}}, .local_port = ethernet.type});
    }
    wire::flow_key key{ip.source, ip.destination, 0, 0, wire::zone_id::of(ip.protocol, ethernet.vlan)};
    if (headers.shim) [[unlikely]] {
        key.local_address.words[0] ^= headers.shim.channel();
    }
    const wire::bytes transport = packet::first_bytes(frame).subspan(headers.transport_offset());
    if ((ip.protocol == wire::ip_protocol::tcp || ip.protocol == wire::ip_protocol::udp) && !ip.fragment &&
        transport.size() >= 4) {
        key.local_port = wire::load16(transport.data());
        key.remote_port = wire::load16(&transport[2]);
    }
    return hasher_(key);
}

}  // namespace aceline::pipeline
