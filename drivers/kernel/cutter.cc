#include "drivers/kernel/cutter.h"

#include <algorithm>
#include <optional>
#include <vector>

#include "offload/headers.h"
#include "wire/frame.h"
#include "wire/peek.h"

namespace aceline::drivers {
namespace {

constexpr uint32_t udp_header_size = 8;
constexpr uint32_t udp_length_field = 4;
constexpr uint32_t udp_checksum_field = 6;

// One IP packet of a frame. A tunnel has two.
struct ip_layer {
    uint32_t ip = 0;
    uint32_t transport = 0;
    uint8_t protocol = 0;
};

void store_sum(uint8_t* field, const wire::checksum& sum, bool is_udp) {
    wire::store_raw(field, is_udp && sum.field() == 0 ? uint16_t{0xffff} : sum.field());  // RFC 768
}

// Sets the lengths and checksums of wire frame `number`.
void complete(std::span<uint8_t> frame, const ip_layer& layer, uint32_t number, bool with_checksum) {
    uint8_t* ip = &frame[layer.ip];
    if (ip[0] >> 4 == 4) {
        wire::store16(ip + 4, wire::load16(ip + 4) + number);
    }
    offload::set_ip_length(ip, static_cast<uint32_t>(frame.size() - layer.ip), true);
    const std::span<uint8_t> transport = frame.subspan(layer.transport);
    const auto length = static_cast<uint32_t>(transport.size());
    const bool is_udp = layer.protocol == wire::ip_protocol::udp;
    if (is_udp) {
        wire::store16(&transport[udp_length_field], length);
    }
    if (with_checksum) {
        uint8_t* field = &transport[is_udp ? udp_checksum_field : wire::tcp_checksum_offset];
        wire::store16(field, 0);
        wire::checksum sum;
        sum.add_pseudo_header(wire::source_in(ip), wire::destination_in(ip), layer.protocol, length);
        sum.add(transport);
        store_sum(field, sum, is_udp);
    }
}

// The header does not say where a tunnel's inner packet begins, so its length must.
std::optional<uint32_t> find_inner_ip(wire::bytes frame, uint32_t earliest, uint32_t transport) {
    for (const auto& [size, version] :
         {std::pair(wire::ipv4_header_length, 4), {wire::ipv6_header_length, 6}}) {
        if (const uint32_t at = transport - size; transport >= earliest + size && frame[at] >> 4 == version &&
                                                  wire::length_of_packet(&frame[at]) == frame.size() - at) {
            return at;
        }
    }
    return std::nullopt;
}

}  // namespace

bool finish_virtio_checksum(std::span<uint8_t> frame, const virtio_header& header) {
    const size_t field = size_t{header.checksum_start} + header.checksum_offset;
    if (field + 2 > frame.size()) {
        return false;
    }
    wire::checksum sum;
    sum.add(frame.subspan(header.checksum_start));
    store_sum(&frame[field], sum, header.checksum_offset == udp_checksum_field);
    return true;
}

bool cut_super_segment(wire::bytes frame, const virtio_header& header,
                       const std::function<void(wire::bytes)>& take) {
    wire::frame_headers headers = wire::parse_frame(frame);
    wire::look_inside(frame, static_cast<uint32_t>(frame.size()), headers);
    const bool is_tcp = header.is_tcp_gso();
    if (!headers.is_ip() || header.segment_size == 0 || (!is_tcp && header.gso_type != virtio_header::udp)) {
        return false;
    }
    const ip_layer outer{headers.ip_offset(), headers.transport_offset(), headers.ip.protocol};
    ip_layer inner{outer.ip, header.is_unfinished() ? header.checksum_start : outer.transport,
                   is_tcp ? wire::ip_protocol::tcp : wire::ip_protocol::udp};
    const uint32_t least = is_tcp ? wire::tcp_base_length : udp_header_size;
    if (inner.transport + least > frame.size()) {
        return false;
    }
    const bool tunnelled = inner.transport != outer.transport;
    const std::optional<uint32_t> inner_ip =
        tunnelled ? find_inner_ip(frame, outer.transport + udp_header_size, inner.transport) : outer.ip;
    const uint32_t start = inner.transport + (is_tcp ? (frame[inner.transport + 12] >> 4U) * 4U : least);
    if (!inner_ip || outer.protocol != (tunnelled ? wire::ip_protocol::udp : inner.protocol) ||
        start < inner.transport + least || start >= frame.size()) {
        return false;
    }
    inner.ip = *inner_ip;

    std::vector<uint8_t> made;
    for (uint32_t done = 0, number = 0; start + done < frame.size(); done += header.segment_size, ++number) {
        const wire::bytes rest = frame.subspan(start + done);
        made.resize(start + std::min<size_t>(rest.size(), header.segment_size));
        std::ranges::copy(rest.first(made.size() - start),
                          std::ranges::copy(frame.first(start), made.begin()).out);
        if (is_tcp) {
            uint8_t* tcp = &made[inner.transport];
            const bool loses_cwr = number != 0 && (header.gso_type & virtio_header::classic_ecn) != 0;
            wire::store32(tcp + 4, wire::load32(tcp + 4) + done);
            tcp[13] &=
                static_cast<uint8_t>(~((rest.size() > header.segment_size ? offload::last_segment_flags : 0) |
                                       (loses_cwr ? wire::tcp_flag::cwr : 0)));
        }
        complete(made, inner, number, true);
        if (tunnelled) {
            complete(made, outer, number, wire::load16(&made[outer.transport + udp_checksum_field]) != 0);
        }
        wire::fix_link_length(made.data(), headers, static_cast<uint32_t>(made.size()));
        take(made);
    }
    return true;
}

}  // namespace aceline::drivers
