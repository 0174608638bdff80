// A received frame with its parsed headers, as it travels through the receiving stages.
#pragma once

#include "offload/payload.h"
#include "offload/restore.h"
#include "packet/path.h"
#include "tcp/segment.h"
#include "wire/frame.h"

namespace aceline::pipeline {

// Headers with TCP options reach into a second cache line. We will write our own over them.
inline void prefetch_headers(const rte_mbuf& frame) {
    prefetch_to_write(packet::data_of(frame));
    prefetch_to_write(packet::data_of(frame) + RTE_CACHE_LINE_SIZE);
}

// Prefetches for a frame a few places after `index`. The worker has prefetched the whole burst already, but a
// CPU drops prefetches when that many are pending.
inline void prefetch_ahead(std::span<rte_mbuf*> frames, size_t index) {
    if (constexpr size_t ahead = 6; index + ahead < frames.size()) {
        prefetch_headers(*frames[index + ahead]);
        prefetch_to_write(&frames[index + ahead]->next);
    }
}

// It is filled in three steps, so that a frame is parsed no further than its fate requires: parse_headers,
// parse_key and parse_segment.
struct parsed_frame {
    tcp::segment segment;
    rte_mbuf* frame = nullptr;
    parsed_frame* next_of_flow = nullptr;
    wire::frame_headers headers;
    uint16_t tcp_offset = 0;
    bool verified = false;  // the TCP checksum is known to be good

    [[gnu::always_inline]] void parse_headers(rte_mbuf* received) {
        frame = received;
        wire::parse_frame(packet::first_bytes(*received), headers);
    }

    // The same for a frame in transit, whose IP header may be inside PPPoE or MPLS.
    [[gnu::always_inline]] void parse_in_transit(rte_mbuf* received) {
        parse_headers(received);
        if (wire::look_inside(packet::first_bytes(*frame), frame->pkt_len, headers) &&
            !offload::lacks_checksum(*frame) && !offload::was_merged(*frame)) [[unlikely]] {
            // Some drivers call every checksum good that the NIC has not found bad, or not found at all.
            frame->ol_flags &= ~(RTE_MBUF_F_RX_IP_CKSUM_MASK | RTE_MBUF_F_RX_L4_CKSUM_MASK);
        }
    }

    // False unless the first mbuf has `needed` bytes of the TCP header.
    [[gnu::always_inline]] bool parse_key(uint16_t port, uint32_t needed = wire::tcp_base_length) {
        const uint32_t offset = headers.transport_offset();
        if (offset + needed > frame->data_len) [[unlikely]] {
            return false;
        }
        tcp_offset = static_cast<uint16_t>(offset);
        const uint8_t* ports = packet::data_of(*frame) + offset;
        const wire::ip_header& ip = headers.ip;
        // Word by word, as the addresses were just stored: a wider load would have to wait for those stores.
        segment.key = {{{ip.destination.words[0], ip.destination.words[1]}},
                       {{ip.source.words[0], ip.source.words[1]}},
                       wire::load16(ports + 2),
                       wire::load16(ports),
                       wire::zone_id::of(port, headers.ethernet.vlan)};
        return true;
    }

    // Checks what the IP parser leaves to its caller.
    [[gnu::always_inline]] wire::parse_status check_ip(uint32_t transport_offset) const {
        using wire::parse_status;
        const wire::ip_header& ip = headers.ip;
        if (transport_offset + ip.payload_length > frame->pkt_len) {
            return parse_status::drop_short_ip;
        }
        if (ip.source.is_v4() && !nic_verified(RTE_MBUF_F_RX_IP_CKSUM_GOOD) &&
            !wire::ipv4_checksum_valid(packet::data_of(*frame) + headers.ip_offset(), ip.header_length)) {
            return parse_status::drop_bad_ip_checksum;
        }
        if (ip.source.is_group() || ip.source == ip.destination) {
            return parse_status::drop_bad_ip_source;
        }
        return parse_status::ok;
    }

    [[gnu::always_inline]] wire::parse_status parse_segment() {
        using wire::parse_status;
        const wire::ip_header& ip = headers.ip;
        if (const parse_status status = check_ip(tcp_offset); status != parse_status::ok) {
            return status;
        }
        const wire::bytes in_first_mbuf(packet::data_of(*frame) + tcp_offset,
                                        std::min<uint32_t>(frame->data_len - tcp_offset, ip.payload_length));
        const parse_status status = wire::parse_tcp(in_first_mbuf, segment.header);
        if (status != parse_status::ok) {
            return status;
        }
        segment.length = ip.payload_length - segment.header.parsed_length;
        uint32_t packets = 1;
        if (offload::was_merged(*frame) && frame->tso_segsz != 0 && segment.length != 0) [[unlikely]] {
            packets = (segment.length - 1) / static_cast<uint32_t>(frame->tso_segsz) + 1;
        }
        segment.hop_limit = ip.hop_limit;
        segment.payload_dropped = false;
        segment.marks = {.dscp = ip.dscp};
        segment.marks.add(ip.ecn, segment.length, static_cast<uint16_t>(packets));
        verified = nic_verified(RTE_MBUF_F_RX_L4_CKSUM_GOOD);
        return parse_status::ok;
    }

    uint32_t payload_offset() const { return uint32_t{tcp_offset} + segment.header.parsed_length; }

    // The sum of all that the TCP checksum covers except the payload.
    wire::checksum sum_of_headers() const {
        wire::checksum sum;
        sum.add_pseudo_header(segment.key.remote_address, segment.key.local_address, wire::ip_protocol::tcp,
                              segment.header.parsed_length + segment.length);
        sum.add_header(packet::data_of(*frame) + tcp_offset, segment.header.parsed_length);
        return sum;
    }

    // Checks the TCP checksum, and leaves the frame whole.
    bool verify() {
        if (!verified) {
            wire::checksum sum = sum_of_headers();
            sum.add_raw(offload::sum_of_range(*frame, payload_offset(), segment.length));
            verified = sum.valid();
        }
        return verified;
    }

    // The path straight back to the sender.
    packet::path reply_path(uint32_t hash, uint16_t mtu) const {
        return {.key = segment.key,
                .remote_mac = headers.ethernet.source,
                .local_mac = headers.ethernet.destination,
                .prefix = headers.ethernet.vlan,
                .link_version = packet::path::pinned,
                .hash = hash,
                .mtu = mtu};
    }

private:
    // DPDK's GOOD and NONE both have the GOOD bit.
    bool nic_verified(uint64_t good) const { return (frame->ol_flags & good) != 0; }
};

}  // namespace aceline::pipeline
