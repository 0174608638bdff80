#include "service/split_flow.h"

#include "service/intercept.h"

namespace aceline::service {
namespace {

void copy_ip_fields(packet::path& route, const wire::ip_header& ip) {
    route.dscp = ip.dscp;
    route.hop_limit = ip.hop_limit;
    route.may_fragment = ip.may_fragment;
    route.flow_label = ip.flow_label & wire::ipv6_flow_label_bits;
}

// Once we have acknowledged its FIN, an end that has closed its socket soon forgets the connection. A probe
// would then draw a reset, which on a wire it could not send before its data had arrived.
bool may_probe(const tcp::connection& leg, const tcp::connection& onward) {
    return leg.is_synchronized() && (leg.state() != tcp::state::close_wait || onward.queued() == 0);
}

}  // namespace

split_flow::split_flow(inline_mode::generation& from, const tcp::profile& client_profile,
                       const tcp::profile& server_profile)
    : relay(from, client_profile, server_profile), slot_(from.mode.record().reserve()) {}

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
    const wire::frame_headers& headers = *from.headers;
    packet::path route =
        path_across(from.reply, mode().other_port(from.reply.port()), {headers.ethernet.vlan, headers.shim});
    route.mtu = static_cast<uint16_t>(mode().mtu_of(route.port()) - headers.shim.size);
    copy_ip_fields(route, headers.ip);
    if (headers.shim) {
        mode().record().extend(slot_);
    }
    dial(route, client().peer_offer());
    if (from.cookie) {
        record();
    } else {
        // As on a wire, the server's application gets no connection from a scan or from a forged SYN.
        server().withhold_handshake_ack();
    }
    return client();
}

void split_flow::on_established(tcp::connection& leg) {
    if (&leg == &server() && client().state() == tcp::state::syn_held) {
        record();
    }
    if (&leg == &client()) {
        server().release_handshake_ack();
    }
    mode().next_hops().on_path(leg.route());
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

split_flow::action split_flow::inspect(tcp::connection& leg, const tcp::segment& arrived,
                                       const wire::frame_headers& headers) {
    // Another session or VPN may use the same addresses, but a flow may also be moved to another LSP.
    if (headers.shim.channel() != opposite(leg).route().prefix.shim().channel() && !leg.is_near(arrived)) {
        return action::bridge_stranger;
    }
    if (leg.state() == tcp::state::syn_held && !arrived.header.has(wire::tcp_flag::syn)) {
        // Any other is left over from an earlier connection, and is the server's business.
        if (arrived.header.seq.within(leg.irs() + 1, UINT16_MAX)) {
            yield_to_bypass(arrived);
        }
        return action::bridge_it;
    }
    if (arrived.opens() && is_superseded(leg, arrived)) {
        leg.abandon();
        return action::open_anew;
    }
    if (!leg.would_accept(arrived)) {
        // A retransmission proves little, but its source may be a next hop that we have learnt of otherwise.
        if (headers.ethernet.source == mode().next_hops().next_hop_for(leg.route())) {
            redirect(leg, headers.ethernet.source);
        }
        return action::deliver_to_leg;
    }
    mirror_headers(leg, headers);
    tcp::connection& other = opposite(leg);
    if (std::exchange(owes_answer(other), false)) {
        other.answer_probe();
    }
    // A keepalive asks whether the other end is there, so it is answered only once that end has been heard.
    // If that end is busy taking our data, this is a probe of our closed window, and needs no relay.
    const bool other_is_busy = other.queued() != 0 && other.silence() < 1s;
    if (leg.is_probe(arrived) && may_probe(other, leg) && !other_is_busy) {
        owes_answer(leg) = true;
        other.send_probe();
        ctx().counted.add(counter::keepalives_relayed);
        return action::discard;
    }
    return action::deliver_to_leg;
}

// While both ends may be alive, a SYN gets a challenge ACK, as from the real server. Once the other end has
// gone, that server would take the SYN at once.
bool split_flow::is_superseded(tcp::connection& leg, const tcp::segment& syn) {
    return leg.is_superseded_by(syn) || (!opposite(leg).is_open() && (has_failed() || leg.queued() == 0));
}

bool split_flow::vacate(tcp::connection& leg) {
    if (leg.is_synchronized() && !has_failed() && leg.queued() != 0) {
        return false;
    }
    // If only the ACK of our FIN is missing, the end has closed normally, and a reset would tell it
    // otherwise.
    if (leg.queued() != 0 || (leg.state() != tcp::state::last_ack && leg.state() != tcp::state::closing)) {
        leg.abort();
    }
    leg.abandon();
    return true;
}

// The next hop may have changed. On a wire the sending end would retransmit to the new one, but we have
// acknowledged its data. So we draw a frame from it with a probe, and meanwhile use what others have shown.
void split_flow::on_timeout(tcp::connection& leg) {
    // The client may have given up long ago. If it has not, its next SYN begins a new attempt.
    const tcp::timeouts& limits =
        generation().config.sides[mode().side_of(leg.route().port())].profile.timeouts;
    if (client().state() == tcp::state::syn_held && !limits.is_set.connect &&
        age() >= tcp::timeouts{}.connect) {
        note_close(tcp::close_reason::connect_timeout);
        client().abandon();
        server().abandon();
        return;
    }
    redirect(leg, mode().next_hops().next_hop_for(leg.route()));
    if (tcp::connection& other = opposite(leg);
        client().state() != tcp::state::syn_received && may_probe(other, leg) && other.queued() == 0) {
        other.send_probe();
    }
}

duration split_flow::idle_time() const {
    return client().is_open() || server().is_open() ? std::min(client().silence(), server().silence()) : 0s;
}

void split_flow::evict() {
    ctx().counted.add(counter::idle_evicted);
    note_close(tcp::close_reason::idle_timeout);
    reset();
}

// The client has sent something other than a SYN while its SYN is held, so the server's answer went round us.
// Forgetting the flow is safe, because our SYN had the client's own sequence number and options.
void split_flow::yield_to_bypass(const tcp::segment& arrived) {
    mode().note_bypass(arrived, client().irs());
    client().abandon();
    server().abandon();
}

// The other leg sends with the link-layer and IP fields of the latest segment that this one accepted.
void split_flow::mirror_headers(tcp::connection& leg, const wire::frame_headers& headers) {
    const wire::ethernet_header& ethernet = headers.ethernet;
    tcp::connection& other = opposite(leg);
    packet::path& onward = other.writable_route();
    // The neighbour on this side has a new MAC address. The far end may see the flow as idle and send nothing
    // that would tell us, so this leg switches at once, unless it has the former neighbour's labels.
    if (ethernet.source != onward.local_mac && leg.route().remote_mac == onward.local_mac &&
        server_answered() && !leg.route().prefix.shim().is_mpls()) {
        if (!headers.shim) {
            mode().next_hops().on_replaced(leg.key().zone, onward.local_mac, ethernet.source);
        }
        redirect(leg, ethernet.source);
        leg.retransmit_now();
    }
    // A tool such as traceroute means only one packet to expire, and our retransmissions must not.
    constexpr uint8_t least_lowered_hop_limit = 16;
    const uint8_t least_hop_limit = std::min(onward.hop_limit, least_lowered_hop_limit);
    const uint8_t hop_limit_before = onward.hop_limit;
    copy_ip_fields(onward, headers.ip);
    const bool is_to_expire = leg.is_synchronized() && onward.hop_limit < least_hop_limit;
    if (is_to_expire) {
        onward.hop_limit = hop_limit_before;
    }
    onward.local_mac = ethernet.source;
    // A label's TTL comes from the hop limit.
    const bool keeps_shim = is_to_expire && onward.prefix.shim().channel() == headers.shim.channel();
    const bool moved = set_prefix(other, ethernet.vlan, keeps_shim ? onward.prefix.shim() : headers.shim);
    if (moved || onward.remote_mac != ethernet.destination) {
        redirect(other, ethernet.destination);
        other.retransmit_now();
    }
    if (moved && headers.shim.is_pppoe()) {
        set_prefix(leg, ethernet.vlan, headers.shim);
        leg.retransmit_now();
    }
    if (moved && recorded_) {
        write_record();
    }
}

// True if the leg is now in another session or on another LSP.
bool split_flow::set_prefix(tcp::connection& leg, const wire::vlan_tags& vlan, const wire::shim& shim) {
    packet::path& route = leg.writable_route();
    if (route.prefix.is(vlan, shim)) {
        return false;
    }
    const uint64_t channel = route.prefix.shim().channel();
    try {
        route.prefix = {vlan, shim};
    } catch (const std::bad_alloc&) {
        ctx().counted.add(counter::allocation_failures);
    }
    leg.narrow_route(static_cast<uint16_t>(mode().mtu_of(route.port()) - route.prefix.shim().size));
    return route.prefix.shim().channel() != channel;
}

void split_flow::redirect(tcp::connection& leg, const wire::mac_address& next_hop) {
    if (leg.route().remote_mac != next_hop) {
        leg.writable_route().remote_mac = next_hop;
        mode().next_hops().on_path(leg.route());
        ctx().counted.add(counter::next_hops_changed);
    }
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
    write_record();
    recorded_ = true;
    ctx().counted.add(counter::split);
}

void split_flow::write_record() {
    const packet::path& to_client = client().route();
    mode().record().write(slot_, to_client, server().route(), mode().side_of(to_client.port()));
}

void split_flow::leave_record() {
    // At shutdown the flow stays in the record until both ends confirm the reset, or else for the next run.
    if (ctx().confirms_resets && recorded_ && reset_by_us_) {
        constexpr size_t most_orphans = 65536;  // more could not be probed before we exit
        if (mode().orphans().size() < most_orphans) {
            mode().orphans().adopt(client().route(), server().route(), &slot_, ctx().tcp.now() + 50ms);
        }
        return;
    }
    mode().record().release(slot_);
    // An end that stopped answering may have missed our reset too, as when both links are down.
    if (peer_unresponsive_ && mode().orphans().size() < ctx().tcp.limits().flows &&
        ctx().tcp.available(client().key())) {
        mode().orphans().adopt(client().route(), server().route(), nullptr, ctx().tcp.now());
    }
}

// Not stored: slot_, since the record is written anew.
void split_flow::persist(tcp::snapshot& ar) {
    ar.group(3, [&] {
        ar.field(1, server_port_);
        if (ar.reading()) {
            mode().ports_of(generation()).add(server_port_);
        }
        ar.field(2, legs_closed_);
        ar.field(3, recorded_, true);
        ar.field(4, reset_by_us_);
        ar.field(5, peer_unresponsive_);
        ar.field(6, owes_answer_[0]);
        ar.field(7, owes_answer_[1]);
    });
    relay::persist(ar);
    if (ar.reading() && recorded_) {
        record();
    }
}

}  // namespace aceline::service
