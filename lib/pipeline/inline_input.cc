#include "pipeline/inline_input.h"

#include "net/discovery.h"
#include "tcp/open/time_wait.h"

namespace aceline::pipeline {
namespace {

// Whether a flow of another PPPoE session or LSP has the same addresses and ports, and this segment is its
// own.
bool is_stranger(const tcp::time_wait_record& record, const parsed_frame& arrived) {
    constexpr uint32_t reach = 1U << 24;
    return (arrived.headers.shim || record.route().prefix.has_shim()) &&
           !arrived.segment.header.seq.within(record.rcv_nxt - reach, 2 * reach);
}

}  // namespace

void inline_input::receive(frame_span frames) {
    for (size_t i = 0; i < frames.size(); ++i) {
        i += bridge_.pass_known(frames.subspan(i));
        if (i == frames.size()) {
            break;
        }
        prefetch_ahead(frames, i);
        parsed_frame& parsed = delivery_.next();
        parsed.parse_in_transit(frames[i]);
        classify(parsed);
    }
    delivery_.run([this](tcp::table_entry* entry, parsed_frame& first, uint32_t hash) {
        return is_to_own_address(first) ? host_.deliver(port_, entry, first, hash)
                                        : deliver(entry, first, hash);
    });
    bridge_.flush();
}

// A malformed frame in transit is bridged: it is for its receiver to judge.
void inline_input::classify(parsed_frame& parsed) {
    const wire::frame_headers& headers = parsed.headers;
    if (headers.is_tcp() && !headers.ip.fragment && parsed.parse_key(port_.index) &&
        !is_to_own_address(parsed)) {
        on_tcp_in_transit(parsed);
        return;
    }
    if (is_fragment_in_transit(parsed)) {
        if (rte_mbuf* whole = fragments_.receive(port_.index, parsed, this)) {
            parsed.parse_in_transit(whole);
            classify(parsed);
        }
        return;
    }
    if (headers.is_icmp() && took_tcp_error(parsed)) {
        return;
    }
    if ((headers.ethernet.type == wire::ether_type::arp || (headers.is_icmp() && !headers.shim)) &&
        snoop(*parsed.frame, headers)) {
        parts_.copy_to_other_workers(port_.index, *parsed.frame);
    }
    if (parsed.frame->data_len < wire::ethernet_header::untagged_length || is_for_own_mac(*parsed.frame)) {
        parsed.headers.shim = {};
        host_.classify(port_, parsed);
    } else {
        if (port_.has_addresses && headers.ethernet.destination.is_group() &&
            headers.status == wire::parse_status::ok && !headers.is_tcp() && !headers.shim) {
            host_.show_to_ip_layer(port_, parsed);
        }
        headers.is_ip() ? pass(parsed) : bridge_.pass_other(parsed.frame, headers);
    }
}

// True if the frame was ARP or NDP, and told us something new.
bool inline_input::snoop(const rte_mbuf& frame, const wire::frame_headers& headers) {
    if (headers.status != wire::parse_status::ok) {
        return false;
    }
    const auto message = net::parse_discovery(packet::first_bytes(frame), headers);
    return message && message->overrides && !message->sender.is_unspecified() &&
           mode_.next_hops().on_announcement(wire::zone_id::of(port_.index, headers.ethernet.vlan),
                                             message->sender, message->sender_mac);
}

bool inline_input::is_fragment_in_transit(const parsed_frame& parsed) const {
    const wire::frame_headers& headers = parsed.headers;
    return headers.is_tcp() && headers.ip.fragment &&
           (headers.shim ||
            !is_own_address({.local_address = headers.ip.destination,
                             .zone = wire::zone_id::of(port_.index, headers.ethernet.vlan)})) &&
           parsed.check_ip(headers.transport_offset()) == wire::parse_status::ok;
}

void inline_input::receive_steered_fragment(rte_mbuf* frame) {
    parsed_frame parsed;
    parsed.parse_in_transit(frame);
    if (rte_mbuf* whole = fragments_.receive(port_.index, parsed, this, true)) {
        receive({&whole, 1});
    }
}

bool inline_input::terminates(const parsed_frame& first) const {
    if (host_.has_connection(first.segment.key)) {
        return true;
    }
    // It may be the first data of a client that was sent a cookie.
    tcp::segment start{.key = first.segment.key};
    return wire::parse_tcp(packet::first_bytes(*first.frame).subspan(first.tcp_offset), start.header) ==
               wire::parse_status::ok &&
           mode_.may_be_split(start.key) && parts_.tcp.check_cookie(start);
}

void inline_input::bridge_fragment(net::fragment& passing) {
    bridge_.pass(passing.frame.release(), passing.headers);
    bridge_.flush();
}

void inline_input::on_tcp_in_transit(parsed_frame& parsed) {
    if (!mode_.may_be_split(parsed.segment.key)) {
        bridge_.remember(*parsed.frame);
        pass(parsed);
    } else if (const wire::parse_status status = parsed.parse_segment(); status == wire::parse_status::ok) {
        delivery_.add();
    } else if (is_for_own_mac(*parsed.frame)) {
        parts_.drop(parsed.frame, status);
    } else {
        pass(parsed);
    }
}

// False unless the frame is an ICMP error about one of our connections, or about another worker's flow.
bool inline_input::took_tcp_error(const parsed_frame& parsed) {
    const std::optional<net::tcp_error> error =
        net::parse_tcp_error(port_.index, *parsed.frame, parsed.headers);
    if (!error) {
        return false;
    }
    if (!host_.has_connection(error->key)) {
        return parts_.handover.send_to_owner(error->key, parsed.frame, port_.index);
    }
    // It may be about a flow of another session or LSP, and an end ignores an error that is not about its
    // own.
    if (parsed.headers.shim && !quotes_our_segment(*error)) {
        return false;
    }
    const tcp::connection* leg = host_.apply(*error);
    if (leg != nullptr && error->what != net::tcp_error::kind::too_big &&
        (leg->state() == tcp::state::syn_sent || !leg->is_open())) {
        if (service::split_flow* flow = service::split_flow::of(*leg)) {
            flow->relay_dial_error(*parsed.frame);
        }
    }
    rte_pktmbuf_free(parsed.frame);
    return true;
}

bool inline_input::quotes_our_segment(const net::tcp_error& error) const {
    const tcp::table_entry* entry = parts_.tcp.table().find(error.key, parts_.tcp.hash_of(error.key));
    if (entry->in_time_wait()) {
        return false;
    }
    const tcp::sender& sent = static_cast<const tcp::connection*>(entry)->sending();
    return error.seq.within(sent.snd_una(), sent.sequence().outstanding());
}

parsed_frame* inline_input::deliver(tcp::table_entry* entry, parsed_frame& first, uint32_t hash) {
    if (entry == nullptr || entry->in_time_wait()) [[unlikely]] {
        // Whether a SYN may reuse the ports is for the real server to say.
        if (entry != nullptr && first.segment.opens() && first.verify()) {
            parts_.tcp.end_time_wait(first.segment.key);
            entry = nullptr;
        }
        if (entry != nullptr && is_stranger(static_cast<tcp::time_wait_record&>(*entry), first)) {
            pass_stranger(first);
        } else if (entry == nullptr || !delivery_.to_time_wait(*entry, first)) {
            on_unmatched(first, hash);
        }
        return first.next_of_flow;
    }
    auto& leg = static_cast<tcp::connection&>(*entry);
    // Null for a connection to an address of ours that a reload has removed.
    service::split_flow* flow = service::split_flow::of(leg);
    if (flow != nullptr && !flow->is_routine(leg, first.segment, first.headers) && first.verify() &&
        !consult(*flow, leg, first, hash)) [[unlikely]] {
        return first.next_of_flow;
    }
    return delivery_.take(leg, first) ? delivery_.deliver(port_, leg, first) : first.next_of_flow;
}

// True if the leg is to have the frame. Otherwise the frame has been dealt with.
bool inline_input::consult(service::split_flow& flow, tcp::connection& leg, parsed_frame& arrived,
                           uint32_t hash) {
    using enum service::split_flow::action;
    switch (flow.inspect(leg, arrived.segment, arrived.headers)) {
        case deliver_to_leg:
            return true;
        case discard:
            rte_pktmbuf_free(arrived.frame);
            break;
        case bridge_it:
            pass(arrived);
            break;
        case bridge_stranger:
            pass_stranger(arrived);
            break;
        case open_anew:
            on_unmatched(arrived, hash);
            break;
    }
    return false;
}

void inline_input::pass_stranger(const parsed_frame& parsed) {
    parts_.counts.pipeline.add(counter::bridged_other_channel);
    pass(parsed);
}

void inline_input::on_unmatched(parsed_frame& arrived, uint32_t hash) {
    tcp::segment& segment = arrived.segment;
    if (parts_.handover.send_to_owner(segment.key, arrived.frame, port_.index)) {
        return;
    }
    service::verdict verdict{.bridge = true};
    if (segment.opens() && parts_.level.too_low_for_new_flows()) {
        parts_.counts.pipeline.add(counter::bridged_pool_low);
    } else if (arrived.verify()) {
        segment.payload = {};
        verdict = mode_.on_unmatched(segment, arrived.headers, arrived.reply_path(hash, port_.mtu));
    }
    if (verdict.bridge) {
        pass(arrived);
    } else {
        delivery_.conclude(verdict, arrived);
    }
}

}  // namespace aceline::pipeline
