#include "pipeline/classifier.h"

#include "tcp/connection.h"

namespace aceline::pipeline {
namespace {

using wire::parse_status;

// GOOD and NONE both have the GOOD bit.
bool nic_vouches(const rte_mbuf& frame, uint64_t good) {
    return (frame.ol_flags & good) != 0;
}

bool is_for_port(const ingress_port& port, const rte_mbuf& frame) {
    return wire::load_raw<wire::mac_address>(packet::data_of(frame)) == port.attachment.mac;
}

bool is_icmp(const wire::ip_header& ip) {
    return ip.protocol == wire::ip_protocol::icmp || ip.protocol == wire::ip_protocol::icmpv6;
}

// On an inline port, all is for the far side but what is sent to our own addresses.
bool passes_through(const ingress_port& port, const rte_mbuf& frame) {
    return port.onward != nullptr && !(port.has_addresses && is_for_port(port, frame));
}

// Checks what the IP parser leaves to its caller, and fills in all of the segment but its key.
parse_status parse_segment(const rte_mbuf& frame, uint32_t ip_offset, const wire::ip_header& ip,
                           tcp::segment& segment) {
    const uint32_t tcp_offset = ip_offset + ip.header_length;
    if (tcp_offset + ip.payload_length > frame.pkt_len) {
        return parse_status::drop_short_ip;
    }
    if (ip.source.is_v4() && !nic_vouches(frame, RTE_MBUF_F_RX_IP_CKSUM_GOOD) &&
        !wire::ipv4_checksum_valid(packet::data_of(frame) + ip_offset, ip.header_length)) {
        return parse_status::drop_bad_ip_checksum;
    }
    if (ip.source.is_group() || ip.source == ip.destination) {
        return parse_status::drop_bad_ip_source;
    }
    const wire::bytes at_hand(packet::data_of(frame) + tcp_offset,
                              std::min<uint32_t>(frame.data_len - tcp_offset, ip.payload_length));
    const parse_status status = wire::parse_tcp(at_hand, segment.header);
    if (status != parse_status::ok) {
        return status;
    }
    segment.length = ip.payload_length - segment.header.parsed_length;
    uint32_t packets = 1;
    if (offload::was_merged(frame) && frame.tso_segsz != 0 && segment.length != 0) [[unlikely]] {
        packets = (segment.length - 1) / static_cast<uint32_t>(frame.tso_segsz) + 1;
    }
    segment.hop_limit = ip.hop_limit;
    segment.payload_dropped = false;
    segment.marks = {.dscp = ip.dscp};
    segment.marks.add(ip.ecn, segment.length, static_cast<uint16_t>(packets));
    return parse_status::ok;
}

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

// What is wrong with a frame in transit is for its receiver to judge.
template <class Counter>
[[gnu::noinline]] void classifier::reject(const ingress_port& port, rte_mbuf* frame,
                                          counters<Counter>& counts, Counter why) {
    if (frame->data_len >= wire::ethernet_header::untagged_length && passes_through(port, *frame)) {
        port.onward->pass(frame);
    } else {
        counts.add(why);
        rte_pktmbuf_free(frame);
    }
}

[[gnu::always_inline]] inline void classifier::on_tcp(const ingress_port& port, rte_mbuf* frame,
                                                      const wire::ethernet_header& ethernet,
                                                      const wire::ip_header& ip) {
    const uint32_t tcp_offset = ethernet.length() + ip.header_length;
    if (ip.fragment) [[unlikely]] {
        reject(port, frame, parts_.counts.pipeline, counter::drop_tcp_fragment);
        return;
    }
    if (tcp_offset + wire::tcp_base_length > frame->data_len) [[unlikely]] {
        reject(port, frame, parts_.counts.malformed, parse_status::drop_short_tcp);
        return;
    }
    parsed_frame& parsed = delivery_.next();
    const uint8_t* ports = packet::data_of(*frame) + tcp_offset;
    wire::flow_key& key = parsed.segment.key;
    // Word by word, as the addresses were just stored: a wider load would have to wait for those stores.
    key = {{{ip.destination.words[0], ip.destination.words[1]}},
           {{ip.source.words[0], ip.source.words[1]}},
           wire::load16(ports + 2),
           wire::load16(ports),
           wire::zone_id::of(port.index, ethernet.vlan)};
    parsed.in_transit =
        port.onward != nullptr && !(port.has_addresses && parts_.net.owns(key.zone, key.local_address));
    if (parsed.in_transit) {
        if (!parts_.services.may_be_split(key)) {
            port.onward->remember(*frame);
            port.onward->pass(frame);
            return;
        }
    } else if (!is_for_port(port, *frame)) [[unlikely]] {
        reject(port, frame, parts_.counts.pipeline, counter::drop_other_host);
        return;
    }
    const parse_status status = parse_segment(*frame, ethernet.length(), ip, parsed.segment);
    if (status != parse_status::ok) [[unlikely]] {
        reject(port, frame, parts_.counts.malformed, status);
        return;
    }
    if (offload::was_merged(*frame)) [[unlikely]] {
        parts_.counts.offload.add(offload::counter::lro_frames);
    }
    prefetch_to_write(&frame->next);
    parsed.frame = frame;
    parsed.tcp_offset = static_cast<uint16_t>(tcp_offset);
    parsed.verified = nic_vouches(*frame, RTE_MBUF_F_RX_L4_CKSUM_GOOD);
    delivery_.add();
}

[[gnu::always_inline]] inline void classifier::classify(const ingress_port& port, rte_mbuf* frame) {
    const wire::bytes data = packet::first_bytes(*frame);
    wire::ethernet_header ethernet;
    wire::ip_header ip;
    parse_status status = wire::parse_ethernet(data, ethernet);
    if (status == parse_status::ok && ethernet.carries_ip()) [[likely]] {
        status = wire::parse_ip(ethernet.type, data.subspan(ethernet.length()), ip);
    }
    if (status != parse_status::ok) [[unlikely]] {
        reject(port, frame, parts_.counts.malformed, status);
    } else if (ip.protocol == wire::ip_protocol::tcp) [[likely]] {
        on_tcp(port, frame, ethernet, ip);
    } else if (port.onward != nullptr && !port.has_addresses && !is_icmp(ip)) {
        port.onward->pass(frame);
    } else {
        on_other(port, frame, is_icmp(ip));
    }
}

void classifier::receive(const ingress_port& port, frame_span frames) {
    for (size_t i = 0; i < frames.size(); ++i) {
        if (port.onward != nullptr) {
            i += port.onward->pass_known(frames.subspan(i));
            if (i == frames.size()) {
                break;
            }
        }
        // Again, since a CPU drops prefetches when a whole burst's are waiting.
        if (constexpr size_t ahead = 6; i + ahead < frames.size()) {
            prefetch_headers(*frames[i + ahead]);
            prefetch_to_write(&frames[i + ahead]->next);
        }
        classify(port, frames[i]);
    }
    delivery_.run(port);
    if (port.onward != nullptr) {
        port.onward->flush();
    }
}

void classifier::on_other(const ingress_port& port, rte_mbuf* frame, bool icmp) {
    const bool for_group = wire::load_raw<wire::mac_address>(packet::data_of(*frame)).is_group();
    const bool for_us = for_group || is_for_port(port, *frame);
    if (!for_us && port.onward == nullptr) {
        reject(port, frame, parts_.counts.pipeline, counter::drop_other_host);
        return;
    }
    if (icmp && took_tcp_error(port, frame)) {
        return;
    }
    if (for_us && (port.has_addresses || port.onward == nullptr) &&
        parts_.net.receive(port.index, *frame, parts_.tcp.now())) {
        tell_other_workers(port.index, *frame);
    }
    if (passes_through(port, *frame)) {
        port.onward->pass(frame);
    } else {
        rte_pktmbuf_free(frame);
    }
}

bool classifier::took_tcp_error(const ingress_port& port, rte_mbuf* frame) {
    const std::optional<net::tcp_error> error = net::parse_tcp_error(port.index, *frame);
    if (!error) {
        return false;
    }
    const wire::worker_place place = parts_.handover.place();
    const bool known = parts_.tcp.table().find(error->key, parts_.tcp.hash_of(error->key)) != nullptr;
    if (!known && !place.owns(error->key)) {
        parts_.handover.send(place.owner_of(error->key), {frame, port.index, false});
    } else if (!known) {
        reject(port, frame, parts_.counts.pipeline, counter::drop_icmp_unmatched);
    } else {
        tcp::connection* leg =
            parts_.tcp.on_icmp(error->key, error->seq, as_tcp_sees(error->what), error->mtu);
        if (leg == nullptr) {
            parts_.counts.pipeline.add(counter::drop_icmp_unmatched);
        } else if (error->what != net::tcp_error::kind::too_big &&
                   (leg->state() == tcp::state::syn_sent || !leg->is_open())) {
            parts_.services.on_dial_error(*leg, *frame);
        }
        rte_pktmbuf_free(frame);
    }
    return true;
}

void classifier::tell_other_workers(uint16_t port, const rte_mbuf& frame) {
    const wire::worker_place place = parts_.handover.place();
    for (unsigned worker = 0; worker < place.count; ++worker) {
        if (worker == place.index) {
            continue;
        }
        if (packet::buffer copy = parts_.buffers.copy_of(frame)) {
            parts_.handover.send(worker, {copy.release(), port, true});
        } else {
            parts_.counts.offload.add(offload::counter::drop_no_buffer);
        }
    }
}

}  // namespace aceline::pipeline
