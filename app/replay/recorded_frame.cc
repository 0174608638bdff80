#include "app/replay/recorded_frame.h"

namespace aceline::replay {
namespace {

constexpr uint32_t longest_frame = 1 << 20;
constexpr uint8_t sack_kind = 5;
constexpr uint8_t timestamps_kind = 8;

wire::checksum pseudo_header_of(const analyze::segment& segment) {
    wire::checksum sum;
    sum.add_pseudo_header(segment.ip.source, segment.ip.destination, wire::ip_protocol::tcp,
                          segment.tcp.parsed_length + segment.payload);
    return sum;
}

wire::checksum whole_sum_of(const recorded_frame& frame) {
    const analyze::segment& segment = *frame.segment;
    wire::checksum sum = pseudo_header_of(segment);
    sum.add(
        wire::bytes(frame.bytes).subspan(segment.tcp_offset, segment.tcp.parsed_length + segment.payload));
    return sum;
}

// A host that leaves the checksum to its NIC puts the sum of the pseudo-header there, or zero.
bool checksum_is_unfinished(const recorded_frame& frame) {
    const analyze::segment& segment = *frame.segment;
    const auto field = wire::load_raw<uint16_t>(&frame.bytes[segment.tcp_offset + wire::tcp_checksum_offset]);
    wire::checksum without_length;
    without_length.add_pseudo_header(segment.ip.source, segment.ip.destination, wire::ip_protocol::tcp, 0);
    return field == 0 || field == pseudo_header_of(segment).folded() || field == without_length.folded();
}

void store_options(std::span<uint8_t> options, const wire::tcp_options& values) {
    while (options.size() >= 2 && options[0] != 0) {
        const size_t length = options[0] == 1 ? 1 : options[1];
        if (length == 0 || length > options.size()) {
            return;
        }
        if (options[0] == timestamps_kind && length == 10) {
            wire::store32(&options[6], values.timestamp_echo);
        } else if (options[0] == sack_kind && length == 2 + 8U * values.sack_count) {
            for (size_t i = 0; i < values.sack_count; ++i) {
                wire::store32(&options[2 + 8 * i], values.sack[i].start.raw);
                wire::store32(&options[6 + 8 * i], values.sack[i].end.raw);
            }
        }
        options = options.subspan(length);
    }
}

std::vector<uint8_t> as_ethernet(const drivers::capture_record& record) {
    std::vector<uint8_t> bytes;
    wire::bytes rest = record.data;
    if (record.link != drivers::link_type::ethernet) {
        analyze::vantage seen_at;
        const std::optional<analyze::link_layer> link = analyze::read_link_layer(record, seen_at);
        if (!link || link->type == 0) {
            return {};
        }
        const wire::ethernet_header header{unrecorded_mac, unrecorded_mac,
                                           wire::vlan_tags::single(seen_at.vlans[0]), link->type};
        bytes.resize(header.length());
        wire::write_ethernet(bytes.data(), header);
        rest = rest.subspan(link->length);
    }
    bytes.insert(bytes.end(), rest.begin(), rest.end());
    bytes.resize(bytes.size() + std::min<size_t>(record.wire_length - record.data.size(), longest_frame));
    return bytes;
}

}  // namespace

void recorded_frame::store() {
    const wire::tcp_header& header = segment->tcp;
    uint8_t* ip = &bytes[segment->ip_offset];
    uint8_t* tcp = &bytes[segment->tcp_offset];
    const uint32_t ip_headers = segment->tcp_offset - segment->ip_offset;
    const uint32_t ip_length = ip_headers + header.parsed_length + segment->payload;
    if (segment->ip.source.is_v4()) {
        wire::store16(ip + 2, ip_length);
        segment->ip.destination.store_v4(ip + 16);
        wire::set_ipv4_checksum(ip, segment->ip.header_length);
    } else {
        wire::store16(ip + 4, ip_length - wire::ipv6_header_length);
        segment->ip.destination.store_v6(ip + 24);
    }
    wire::store16(tcp + 2, header.destination_port);
    wire::store32(tcp + 4, header.seq.raw);
    wire::store32(tcp + 8, header.ack.raw);
    tcp[13] = static_cast<uint8_t>(header.flags);
    store_options({tcp + wire::tcp_base_length, tcp + header.parsed_length}, header.options);
    wire::store16(tcp + wire::tcp_checksum_offset, 0);
    wire::store_raw(tcp + wire::tcp_checksum_offset, whole_sum_of(*this).field());
}

recorded_frame recorded_frame::part(uint32_t offset, uint32_t length) const {
    const auto payload = bytes.begin() + segment->tcp_offset + segment->tcp.parsed_length;
    recorded_frame piece{{bytes.begin(), payload}, segment};
    piece.bytes.insert(piece.bytes.end(), payload + offset, payload + offset + length);
    piece.segment->payload = length;
    piece.segment->tcp.seq += offset;
    if (offset + length < segment->payload) {
        piece.segment->tcp.flags &= static_cast<uint16_t>(~(wire::tcp_flag::fin | wire::tcp_flag::psh));
    }
    piece.store();
    return piece;
}

recorded_frame parse_frame(std::vector<uint8_t> ethernet) {
    recorded_frame frame{std::move(ethernet)};
    const drivers::capture_record whole{.wire_length = static_cast<uint32_t>(frame.bytes.size()),
                                        .data = frame.bytes};
    analyze::segment decoded;
    if (decode(whole, decoded) == analyze::frame_kind::tcp && decoded.seen_at.encapsulations == 0 &&
        decoded.tcp_offset + decoded.tcp.parsed_length + decoded.payload <= frame.bytes.size()) {
        frame.segment = decoded;
    }
    return frame;
}

std::vector<recorded_frame> restore_frames(const drivers::capture_record& record, uint32_t mtu) {
    recorded_frame frame = parse_frame(as_ethernet(record));
    if (frame.bytes.empty()) {
        return {};
    }
    if (!frame.segment) {
        return {std::move(frame)};
    }
    const analyze::segment& segment = *frame.segment;
    const bool cut = record.data.size() < record.wire_length;
    const bool ip_intact =
        !segment.ip.source.is_v4() ||
        wire::load16(&frame.bytes[segment.ip_offset + wire::ipv4_checksum_offset]) == 0 ||
        wire::ipv4_checksum_valid(&frame.bytes[segment.ip_offset], segment.ip.header_length);
    const uint32_t headers = segment.tcp_offset - segment.ip_offset + segment.tcp.parsed_length;
    const bool super_segment = headers + segment.payload > mtu && mtu > headers;
    if (!ip_intact ||
        !(cut || super_segment || whole_sum_of(frame).valid() || checksum_is_unfinished(frame))) {
        frame.segment.reset();  // damaged on the wire, and so it stays
    } else if (super_segment) {
        std::vector<recorded_frame> pieces;
        for (uint32_t offset = 0; offset < segment.payload; offset += mtu - headers) {
            pieces.push_back(frame.part(offset, std::min(mtu - headers, segment.payload - offset)));
        }
        return pieces;
    } else {
        frame.store();
    }
    return {std::move(frame)};
}

}  // namespace aceline::replay
