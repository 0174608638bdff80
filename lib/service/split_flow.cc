#include "service/split_flow.h"

namespace aceline::service {

split_flow::split_flow(inline_mode::generation& from, uint32_t client_side)
    : relay(from, from.config.sides[client_side].profile, from.config.sides[1 - client_side].profile),
      slot_(from.mode.record().reserve()) {}

split_flow::~split_flow() {
    if (!recorded_ && legs_closed_ != 2) {
        mode().record().release(slot_);
    }
    mode().ports_of(generation()).remove(server_port_, ctx().tcp.now());
}

tcp::connection& split_flow::open(const incoming& from) {
    server_port_ = from.segment.key.local_port;
    mode().ports_of(generation()).add(server_port_);
    open_client(from);
    packet::path route = path_across(from.reply, mode().other_port(from.reply.port()));
    route.mtu = mode().mtu_of(route.port());
    route.dscp = from.segment.marks.dscp;
    route.hop_limit = from.segment.hop_limit;
    dial(route, client().peer_offer());
    if (from.cookie) {
        record();
    }
    return client();
}

void split_flow::on_established(tcp::connection& leg) {
    if (&leg == &server() && client().state() == tcp::state::syn_held) {
        record();
    }
    relay::on_established(leg);
}

void split_flow::on_closed(tcp::connection& leg, tcp::close_reason reason) {
    // A silent server must look silent to the client. Only a server's reset becomes a refusal.
    if (&leg == &server() && reason == tcp::close_reason::connect_timeout &&
        client().state() == tcp::state::syn_held) {
        client().abandon();
    }
    peer_unresponsive_ = peer_unresponsive_ || reason == tcp::close_reason::unresponsive;
    reset_by_us_ = reset_by_us_ || reason == tcp::close_reason::aborted;
    if (++legs_closed_ == 2) {
        leave_record();
    }
    relay::on_closed(leg, reason);
}

// This is safe whatever the segment is, because our SYN had the client's own sequence number and options.
void split_flow::yield_to_bypass(const tcp::segment& arrived) {
    mode().note_bypass(arrived, client().irs());
    client().abandon();
    server().abandon();
}

void split_flow::mirror_headers(tcp::connection& leg, const wire::frame_headers& headers) {
    const wire::ethernet_header& ethernet = headers.ethernet;
    packet::path& onward = opposite(leg).writable_route();
    // The neighbour on this side has a new MAC address. The far end may see the flow as idle and send nothing
    // that would tell us, so this leg switches at once.
    if (ethernet.source != onward.local_mac && leg.route().remote_mac == onward.local_mac &&
        server_answered()) [[unlikely]] {
        leg.writable_route().remote_mac = ethernet.source;
    }
    onward.local_mac = ethernet.source;
    onward.remote_mac = ethernet.destination;
    onward.vlan = ethernet.vlan;
    onward.dscp = headers.ip.dscp;
}

// The error quotes the client's own addresses and ISN, so it passes as it is.
void split_flow::relay_dial_error(const rte_mbuf& frame) {
    if (client().state() != tcp::state::syn_held) {
        return;
    }
    if (packet::buffer copy = ctx().tcp.buffers().copy_of(frame)) {
        ctx().counted.add(counter::icmp_relayed);
        ctx().output.send(client().route().port(), std::move(copy));
    }
    note_close(tcp::close_reason::unreachable);
    client().abandon();
}

// Called as soon as the client may learn an ISN of ours. From then on the flow cannot be bridged.
void split_flow::record() {
    const packet::path& to_client = client().route();
    split_record::write(slot_,
                        split_entry::of(to_client, server().route(), mode().side_of(to_client.port())));
    recorded_ = true;
    ctx().counted.add(counter::split);
}

void split_flow::leave_record() {
    // At shutdown the flow stays in the record until both ends confirm the reset, or else for the next run.
    if (ctx().confirms_resets && recorded_ && reset_by_us_) {
        constexpr size_t most_orphans = 65536;  // more could not be probed before we exit
        if (mode().orphans().size() < most_orphans) {
            mode().orphans().adopt(client().route(), server().route().port(), &slot_, ctx().tcp.now() + 50ms);
        }
        return;
    }
    mode().record().release(slot_);
    // An end that stopped answering may have missed our reset too, as when both links are down.
    if (peer_unresponsive_ && mode().orphans().size() < ctx().tcp.limits().flows &&
        ctx().tcp.available(client().key())) {
        mode().orphans().adopt(client().route(), server().route().port(), nullptr, ctx().tcp.now());
    }
}

}  // namespace aceline::service
