#include "pipeline/host_input.h"

namespace aceline::pipeline {
namespace {

tcp::icmp_error as_tcp_sees(net::tcp_error::kind what) {
    switch (what) {
        case net::tcp_error::kind::too_big:
            return tcp::icmp_error::too_big;
        case net::tcp_error::kind::refused:
            return tcp::icmp_error::refused;
        default:
            return tcp::icmp_error::unreachable;
    }
}

}  // namespace

[[gnu::always_inline]] inline void host_input::classify_inlined(const ingress_port& port,
                                                                parsed_frame& parsed) {
    if (!parsed.headers.is_tcp()) [[unlikely]] {
        on_other(port, parsed);
    } else if (parsed.headers.ip.fragment) [[unlikely]] {
        on_fragment(port, parsed);
    } else if (!parsed.parse_key(port.index)) [[unlikely]] {
        parts_.drop(parsed.frame, wire::parse_status::drop_short_tcp);
    } else if (!port.is_destination_of(*parsed.frame)) [[unlikely]] {
        parts_.drop(parsed.frame, counter::drop_other_host);
    } else if (const wire::parse_status status = parsed.parse_segment(); status != wire::parse_status::ok)
        [[unlikely]] {
        parts_.drop(parsed.frame, status);
    } else {
        delivery_.add();
    }
}

void host_input::classify(const ingress_port& port, parsed_frame& parsed) {
    classify_inlined(port, parsed);
}

void host_input::receive(const ingress_port& port, frame_span frames) {
    for (size_t i = 0; i < frames.size(); ++i) {
        prefetch_ahead(frames, i);
        parsed_frame& parsed = delivery_.next();
        parsed.parse_headers(frames[i]);
        classify_inlined(port, parsed);
    }
    delivery_.run([&](tcp::table_entry* entry, parsed_frame& first, uint32_t hash) {
        return deliver(port, entry, first, hash);
    });
}

parsed_frame* host_input::deliver(const ingress_port& port, tcp::table_entry* entry, parsed_frame& first,
                                  uint32_t hash) {
    if (entry != nullptr && !entry->in_time_wait()) [[likely]] {
        auto& leg = static_cast<tcp::connection&>(*entry);
        if (!first.segment.opens() || !leg.is_superseded_by(first.segment) || !first.verify()) [[likely]] {
            return delivery_.take(leg, first) ? delivery_.deliver(port, leg, first) : first.next_of_flow;
        }
        leg.abandon();
    } else if (entry != nullptr && delivery_.to_time_wait(*entry, first)) {
        return first.next_of_flow;
    }
    on_unmatched(port, first, hash);
    return first.next_of_flow;
}

void host_input::on_unmatched(const ingress_port& port, parsed_frame& arrived, uint32_t hash) {
    tcp::segment& segment = arrived.segment;
    if (!parts_.net.owns(segment.key.zone, segment.key.local_address)) {
        parts_.drop(arrived.frame, counter::drop_other_address);
    } else if (parts_.handover.send_to_owner(segment.key, arrived.frame, port.index)) {
        return;
    } else if (segment.opens() && parts_.level.too_low_for_new_flows()) {
        parts_.drop(arrived.frame, counter::drop_syn_pool_low);
    } else if (!arrived.verify()) {
        parts_.drop(arrived.frame, wire::parse_status::drop_bad_tcp_checksum);
    } else {
        segment.payload = {};
        const packet::path reply = arrived.reply_path(hash, port.mtu);
        const bool taken = std::ranges::any_of(
            parts_.activities, [&](activity* extra) { return extra->on_unmatched(segment, reply); });
        delivery_.conclude(taken ? service::verdict{} : parts_.services.on_unmatched(segment, reply),
                           arrived);
    }
}

void host_input::on_fragment(const ingress_port& port, parsed_frame& parsed) {
    const wire::frame_headers& headers = parsed.headers;
    if (!port.is_destination_of(*parsed.frame)) {
        parts_.drop(parsed.frame, counter::drop_other_host);
    } else if (!parts_.net.owns(wire::zone_id::of(port.index, headers.ethernet.vlan),
                                headers.ip.destination)) {
        parts_.drop(parsed.frame, counter::drop_other_address);
    } else if (const auto status = parsed.check_ip(headers.transport_offset());
               status != wire::parse_status::ok) {
        parts_.drop(parsed.frame, status);
    } else if (rte_mbuf* whole = fragments_.receive(port.index, parsed, nullptr)) {
        parsed.parse_headers(whole);
        classify(port, parsed);
    }
}

void host_input::on_other(const ingress_port& port, const parsed_frame& parsed) {
    rte_mbuf* frame = parsed.frame;
    if (parsed.headers.status != wire::parse_status::ok) {
        parts_.drop(frame, parsed.headers.status);
        return;
    }
    if (!parsed.headers.ethernet.destination.is_group() && !port.is_destination_of(*frame)) {
        parts_.drop(frame, counter::drop_other_host);
        return;
    }
    const std::optional<net::tcp_error> error = net::parse_tcp_error(port.index, *frame, parsed.headers);
    if (!error) {
        show_to_ip_layer(port, parsed);
    } else if (has_connection(error->key)) {
        apply(*error);
    } else if (parts_.handover.send_to_owner(error->key, frame, port.index)) {
        return;
    } else {
        parts_.counts.pipeline.add(counter::drop_icmp_unmatched);
    }
    rte_pktmbuf_free(frame);
}

tcp::connection* host_input::apply(const net::tcp_error& error) {
    tcp::connection* leg = parts_.tcp.on_icmp(error.key, error.seq, as_tcp_sees(error.what), error.mtu);
    parts_.counts.pipeline.add(counter::drop_icmp_unmatched, leg == nullptr ? 1 : 0);
    return leg;
}

void host_input::show_to_ip_layer(const ingress_port& port, const parsed_frame& parsed) {
    if (parts_.net.receive(port.index, *parsed.frame, parsed.headers, parts_.tcp.now())) {
        parts_.copy_to_other_workers(port.index, *parsed.frame);
    }
}

}  // namespace aceline::pipeline
