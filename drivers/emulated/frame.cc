#include "drivers/emulated/frame.h"

#include <algorithm>
#include <stdexcept>

namespace aceline::emulated {
namespace {

constexpr size_t udp_and_icmp_header_length = 8;

wire::checksum transport_sum(const wire::ip_header& ip, const uint8_t* transport) {
    wire::checksum sum;
    if (ip.protocol != wire::ip_protocol::icmp) {
        sum.add_pseudo_header(ip.source, ip.destination, ip.protocol, ip.payload_length);
    }
    sum.add({transport, ip.payload_length});
    return sum;
}

std::vector<uint8_t> assemble(addressing way, uint8_t protocol, wire::bytes header, size_t checksum_offset,
                              wire::bytes payload) {
    way.ethernet.type = wire::ether_type_for(way.ip.source);
    way.ip.protocol = protocol;
    way.ip.payload_length = static_cast<uint16_t>(header.size() + payload.size());
    const size_t transport = way.ethernet.length() + wire::ip_header_length_for(way.ip.source);
    std::vector<uint8_t> whole(transport + way.ip.payload_length);
    wire::write_ethernet(whole.data(), way.ethernet);
    wire::write_ip(&whole[way.ethernet.length()], way.ip);
    std::ranges::copy(payload, std::ranges::copy(header, &whole[transport]).out);
    wire::store_raw(&whole[transport + checksum_offset], transport_sum(way.ip, &whole[transport]).field());
    return whole;
}

}  // namespace

frame::frame(rte_mbuf& whole) : mbuf_(&whole) {
    using wire::parse_status;
    if (wire::parse_ethernet(bytes(), ethernet) != parse_status::ok || !ethernet.carries_ip()) {
        return;
    }
    const wire::bytes packet = bytes().subspan(ethernet.length());
    if (wire::parse_ip(ethernet.type, packet, ip.emplace()) != parse_status::ok ||
        ip_length() > packet.size()) {
        ip.reset();
    } else if (ip->protocol == wire::ip_protocol::tcp && !ip->fragment &&
               wire::parse_tcp(packet.subspan(ip->header_length, ip->payload_length), tcp.emplace()) !=
                   parse_status::ok) {
        tcp.reset();
    }
}

std::span<uint8_t> frame::payload() const {
    if (!ip) {
        return bytes().subspan(std::min<size_t>(ethernet.length(), bytes().size()));
    }
    return std::span(ip_start() + ip->header_length, ip->payload_length)
        .subspan(tcp ? tcp->parsed_length : 0);
}

bool frame::checksums_valid() const {
    if (ip && ip->source.is_v4() && !wire::ipv4_checksum_valid(ip_start(), ip->header_length)) {
        return false;
    }
    return !tcp || transport_sum(*ip, ip_start() + ip->header_length).valid();
}

wire::flow_key frame::key() const {
    wire::flow_key flow{.zone = wire::zone_id::of(0, ethernet.vlan)};
    if (!ip) {
        return flow;
    }
    flow.local_address = ip->destination;
    flow.remote_address = ip->source;
    if (tcp || (ip->protocol == wire::ip_protocol::udp && !ip->fragment && ip->payload_length >= 4)) {
        flow.remote_port = wire::load16(ip_start() + ip->header_length);
        flow.local_port = wire::load16(ip_start() + ip->header_length + 2);
    }
    return flow;
}

uint32_t frame::flow_hash() const {
    static const wire::flow_hasher hasher{secret{}};
    return hasher(key());
}

void frame::set_ecn(wire::ecn_codepoint codepoint) {
    ip->ecn = codepoint;
    wire::set_traffic_class(ip_start(), static_cast<uint8_t>(ip->dscp << 2 | static_cast<int>(codepoint)));
}

void frame::set_ace(uint32_t value) {
    tcp->set_ace(value);
    uint8_t* header = ip_start() + ip->header_length;
    const auto before = wire::load_raw<uint16_t>(header + 12);
    wire::store16(header + 12, (wire::load16(header + 12) & ~0x1ffU) | tcp->flags);
    wire::patch_checksum(header + wire::tcp_checksum_offset, before, wire::load_raw<uint16_t>(header + 12));
}

void frame::rewrite_tcp() {
    const std::span<uint8_t> data = payload();
    const uint32_t header_length = tcp->written_length();
    uint8_t* header = ip_start() + ip->header_length;
    const auto total = static_cast<size_t>(header - bytes().data()) + header_length + data.size();
    if (total + mbuf_->data_off > mbuf_->buf_len) {
        throw std::length_error("the rewritten frame does not fit its buffer");
    }
    std::memmove(header + header_length, data.data(), data.size());
    wire::write_tcp(header, *tcp, header_length);
    tcp->parsed_length = static_cast<uint8_t>(header_length);
    ip->payload_length = static_cast<uint16_t>(header_length + data.size());
    mbuf_->pkt_len = mbuf_->data_len = static_cast<uint16_t>(total);
    if (ip->source.is_v4()) {
        wire::store16(ip_start() + 2, ip_length());
        wire::set_ipv4_checksum(ip_start(), ip->header_length);
    } else {
        wire::store16(ip_start() + 4, ip_length() - wire::ipv6_header_length);
    }
    wire::store_raw(header + wire::tcp_checksum_offset, transport_sum(*ip, header).field());
}

addressing reply_to(const frame& arrived) {
    return {{arrived.ethernet.source, arrived.ethernet.destination, arrived.ethernet.vlan},
            {arrived.ip->destination, arrived.ip->source}};
}

std::vector<uint8_t> make_tcp_frame(const addressing& way, const wire::tcp_header& header,
                                    wire::bytes payload) {
    std::array<uint8_t, wire::tcp_base_length + wire::tcp_option_space> written{};
    wire::write_tcp(written.data(), header, header.written_length());
    return assemble(way, wire::ip_protocol::tcp, {written.data(), header.written_length()},
                    wire::tcp_checksum_offset, payload);
}

std::vector<uint8_t> make_udp_frame(const addressing& way, uint16_t source_port, uint16_t destination_port,
                                    wire::bytes payload) {
    std::array<uint8_t, udp_and_icmp_header_length> header{};
    wire::store16(header.data(), source_port);
    wire::store16(&header[2], destination_port);
    wire::store16(&header[4], static_cast<uint32_t>(header.size() + payload.size()));
    return assemble(way, wire::ip_protocol::udp, header, 6, payload);
}

std::vector<uint8_t> make_icmp_frame(const addressing& way, uint8_t type, uint8_t code, uint32_t rest,
                                     wire::bytes payload) {
    std::array<uint8_t, udp_and_icmp_header_length> header{type, code};
    wire::store32(&header[4], rest);
    return assemble(way, way.ip.source.is_v4() ? wire::ip_protocol::icmp : wire::ip_protocol::icmpv6, header,
                    2, payload);
}

std::vector<uint8_t> make_too_big_frame(const frame& offender, uint32_t mtu) {
    constexpr uint32_t most_quoted = 512;
    const wire::bytes quote =
        offender.bytes().subspan(offender.ethernet.length(), std::min(offender.ip_length(), most_quoted));
    return offender.ip->source.is_v4() ? make_icmp_frame(reply_to(offender), 3, 4, mtu, quote)
                                       : make_icmp_frame(reply_to(offender), 2, 0, mtu, quote);
}

}  // namespace aceline::emulated
