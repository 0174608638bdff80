#include "offload/restore.h"

#include <algorithm>
#include <optional>

#include "offload/headers.h"
#include "offload/payload.h"

namespace aceline::offload {
namespace {

constexpr uint32_t udp_header_length = 8;
constexpr uint32_t udp_checksum_offset = 6;

struct whole_packet {
    wire::ip_header ip;
    uint32_t ip_offset = 0;
    uint32_t transport_offset = 0;
};

std::optional<whole_packet> find_packet(const rte_mbuf& frame) {
    const wire::bytes data = packet::first_bytes(frame);
    wire::ethernet_header ethernet;
    whole_packet found;
    if (wire::parse_ethernet(data, ethernet) != wire::parse_status::ok || !ethernet.carries_ip() ||
        wire::parse_ip(ethernet.type, data.subspan(ethernet.length()), found.ip) != wire::parse_status::ok) {
        return std::nullopt;
    }
    found.ip_offset = ethernet.length();
    found.transport_offset = found.ip_offset + found.ip.header_length;
    if (found.ip.fragment || found.transport_offset + found.ip.payload_length > frame.pkt_len) {
        return std::nullopt;
    }
    return found;
}

}  // namespace

void finish_checksum(rte_mbuf& frame) {
    const std::optional<whole_packet> found = find_packet(frame);
    if (!found ||
        (found->ip.protocol != wire::ip_protocol::tcp && found->ip.protocol != wire::ip_protocol::udp)) {
        return;
    }
    const wire::ip_header& ip = found->ip;
    const bool udp = ip.protocol == wire::ip_protocol::udp;
    const uint32_t header_length = udp ? udp_header_length : wire::tcp_base_length;
    if (ip.payload_length < header_length || found->transport_offset + header_length > frame.data_len) {
        return;
    }
    uint8_t* field = packet::data_of(frame) + found->transport_offset +
                     (udp ? udp_checksum_offset : wire::tcp_checksum_offset);
    if (udp && wire::load16(field) == 0) {
        return;  // its sender wanted none
    }
    wire::store16(field, 0);
    wire::checksum sum;
    sum.add_pseudo_header(ip.source, ip.destination, ip.protocol, ip.payload_length);
    sum.add_raw(sum_of_range(frame, found->transport_offset, ip.payload_length));
    wire::store_raw(field, udp && sum.field() == 0 ? uint16_t{0xffff} : sum.field());  // RFC 768
    frame.ol_flags &= ~RTE_MBUF_F_RX_L4_CKSUM_MASK;
}

split_result split_merged(const rte_mbuf& frame, uint16_t mtu, packet::pool& buffers, uint16_t port,
                          packet::frame_sink& output) {
    const std::optional<whole_packet> found = find_packet(frame);
    wire::tcp_header tcp;
    if (!found || found->ip.protocol != wire::ip_protocol::tcp ||
        wire::parse_tcp(packet::first_bytes(frame).subspan(found->transport_offset), tcp) !=
            wire::parse_status::ok) {
        return split_result::not_tcp;
    }
    const uint32_t headers = found->transport_offset + tcp.parsed_length;
    const uint32_t largest_frame = std::min<uint32_t>(found->ip_offset + mtu, buffers.data_room());
    if (tcp.parsed_length > found->ip.payload_length || headers >= largest_frame) {
        return split_result::not_tcp;
    }
    const uint32_t payload = found->ip.payload_length - tcp.parsed_length;
    const uint32_t room = largest_frame - headers;
    const uint32_t mss = frame.tso_segsz != 0 ? std::min<uint32_t>(frame.tso_segsz, room) : room;
    for (uint32_t done = 0; done == 0 || done < payload; done += mss) {
        const uint32_t length = std::min(mss, payload - done);
        packet::buffer segment = buffers.copy_of(packet::first_bytes(frame).first(headers));
        if (segment == nullptr) {
            return split_result::no_buffer;
        }
        uint8_t* data = packet::data_of(*segment);
        for_each_part(frame, headers + done, length, [&](const rte_mbuf&, wire::bytes part) {
            std::memcpy(rte_pktmbuf_append(segment.get(), static_cast<uint16_t>(part.size())), part.data(),
                        part.size());
        });
        uint8_t* ip = data + found->ip_offset;
        if (found->ip.source.is_v4()) {
            wire::store16(ip + 4, wire::load16(ip + 4) + done / mss);
        }
        set_ip_length(ip, segment->pkt_len - found->ip_offset, true);
        wire::store32(data + found->transport_offset + 4, (tcp.seq + done).raw);
        if (done + length < payload) {
            data[found->transport_offset + 13] &= static_cast<uint8_t>(~last_segment_flags);
        }
        finish_checksum(*segment);
        output.send(port, std::move(segment));
    }
    return split_result::done;
}

}  // namespace aceline::offload
