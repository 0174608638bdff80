#include "offload/restore.h"

#include <algorithm>

#include "offload/headers.h"
#include "offload/payload.h"

namespace aceline::offload {
namespace {

constexpr uint32_t udp_header_length = 8;
constexpr uint32_t udp_checksum_offset = 6;

bool is_whole_packet(const rte_mbuf& frame, const wire::frame_headers& headers) {
    return headers.is_ip() && !headers.ip.fragment &&
           headers.transport_offset() + headers.ip.payload_length <= frame.pkt_len;
}

}  // namespace

void finish_checksum(rte_mbuf& frame, const wire::frame_headers& headers) {
    const wire::ip_header& ip = headers.ip;
    if (!is_whole_packet(frame, headers) ||
        (ip.protocol != wire::ip_protocol::tcp && ip.protocol != wire::ip_protocol::udp)) {
        return;
    }
    const bool udp = ip.protocol == wire::ip_protocol::udp;
    const uint32_t header_length = udp ? udp_header_length : wire::tcp_base_length;
    if (ip.payload_length < header_length || headers.transport_offset() + header_length > frame.data_len) {
        return;
    }
    uint8_t* field = packet::data_of(frame) + headers.transport_offset() +
                     (udp ? udp_checksum_offset : wire::tcp_checksum_offset);
    if (udp && wire::load16(field) == 0) {
        return;  // its sender wanted none
    }
    wire::store16(field, 0);
    wire::checksum sum;
    sum.add_pseudo_header(ip.source, ip.destination, ip.protocol, ip.payload_length);
    sum.add_raw(sum_of_range(frame, headers.transport_offset(), ip.payload_length));
    wire::store_raw(field, udp && sum.field() == 0 ? uint16_t{0xffff} : sum.field());  // RFC 768
    frame.ol_flags &= ~RTE_MBUF_F_RX_L4_CKSUM_MASK;
}

split_result split_merged(const rte_mbuf& frame, const wire::frame_headers& headers, uint16_t mtu,
                          packet::pool& buffers, uint16_t port, packet::frame_sink& output) {
    wire::tcp_header tcp;
    if (!is_whole_packet(frame, headers) || !headers.is_tcp() ||
        wire::parse_tcp(packet::first_bytes(frame).subspan(headers.transport_offset()), tcp) !=
            wire::parse_status::ok) {
        return split_result::not_tcp;
    }
    const uint32_t payload_offset = headers.transport_offset() + tcp.parsed_length;
    const uint32_t largest_frame = std::min<uint32_t>(headers.ethernet.length() + mtu, buffers.data_room());
    if (tcp.parsed_length > headers.ip.payload_length || payload_offset >= largest_frame) {
        return split_result::not_tcp;
    }
    const uint32_t payload = headers.ip.payload_length - tcp.parsed_length;
    const uint32_t room = largest_frame - payload_offset;
    const uint32_t mss = frame.tso_segsz != 0 ? std::min<uint32_t>(frame.tso_segsz, room) : room;
    for (uint32_t done = 0; done == 0 || done < payload; done += mss) {
        const uint32_t length = std::min(mss, payload - done);
        packet::buffer segment = buffers.copy_of(packet::first_bytes(frame).first(payload_offset));
        if (segment == nullptr) {
            return split_result::no_buffer;
        }
        uint8_t* data = packet::data_of(*segment);
        for_each_part(frame, payload_offset + done, length, [&](const rte_mbuf&, wire::bytes part) {
            std::memcpy(rte_pktmbuf_append(segment.get(), static_cast<uint16_t>(part.size())), part.data(),
                        part.size());
        });
        uint8_t* ip = data + headers.ip_offset();
        if (headers.ip.source.is_v4()) {
            wire::store16(ip + 4, wire::load16(ip + 4) + done / mss);
        }
        set_ip_length(ip, segment->pkt_len - headers.ip_offset(), true);
        wire::fix_link_length(data, headers, segment->pkt_len);
        wire::store32(data + headers.transport_offset() + 4, (tcp.seq + done).raw);
        if (done + length < payload) {
            data[headers.transport_offset() + 13] &= static_cast<uint8_t>(~last_segment_flags);
        }
        wire::frame_headers cut = headers;
        cut.ip.payload_length = static_cast<uint16_t>(tcp.parsed_length + length);
        finish_checksum(*segment, cut);
        output.send(port, std::move(segment));
    }
    return split_result::done;
}

}  // namespace aceline::offload
