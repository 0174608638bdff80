#include "net/icmp.h"

#include <algorithm>

namespace aceline::net {
namespace {

namespace icmp4 {  // RFC 792
constexpr uint8_t echo_reply = 0;
constexpr uint8_t unreachable = 3;
constexpr uint8_t echo_request = 8;
constexpr uint8_t time_exceeded = 11;
constexpr uint8_t parameter_problem = 12;
constexpr uint8_t code_protocol = 2;
constexpr uint8_t code_port = 3;
constexpr uint8_t code_too_big = 4;
constexpr size_t longest_quote = 576 - wire::ipv4_header_length - icmp_header_length;  // RFC 1812 4.3.2.3
}  // namespace icmp4

namespace icmp6 {  // RFC 4443
constexpr uint8_t unreachable = 1;
constexpr uint8_t too_big = 2;
constexpr uint8_t time_exceeded = 3;
constexpr uint8_t parameter_problem = 4;
constexpr uint8_t echo_request = 128;
constexpr uint8_t echo_reply = 129;
constexpr uint8_t code_port = 4;
constexpr uint8_t code_next_header = 1;
constexpr uint32_t next_header_offset = 6;
constexpr size_t longest_quote = 1280 - wire::ipv6_header_length - icmp_header_length;
}  // namespace icmp6

wire::checksum icmp_sum(const wire::ip_address& source, const wire::ip_address& destination,
                        wire::bytes message) {
    wire::checksum sum;
    if (!source.is_v4()) {
        sum.add_pseudo_header(source, destination, wire::ip_protocol::icmpv6,
                              static_cast<uint32_t>(message.size()));
    }
    sum.add(message);
    return sum;
}

std::optional<tcp_error::kind> error_kind(bool v4, uint8_t type, uint8_t code) {
    using enum tcp_error::kind;
    if (v4 && type == icmp4::unreachable) {
        if (code == icmp4::code_too_big) {
            return too_big;
        }
        return code == icmp4::code_protocol || code == icmp4::code_port ? refused : unreachable;
    }
    if (!v4 && type == icmp6::unreachable) {
        return code == icmp6::code_port ? refused : unreachable;
    }
    if (!v4 && type == icmp6::too_big) {
        return too_big;
    }
    if (v4 ? type == icmp4::time_exceeded || type == icmp4::parameter_problem
           : type == icmp6::time_exceeded || type == icmp6::parameter_problem) {
        return unreachable;
    }
    return std::nullopt;
}

icmp_message answer_to(const datagram& arrived) {
    return {.ethernet = {arrived.ethernet.source, arrived.ethernet.destination, arrived.ethernet.vlan},
            .source = arrived.ip.destination,
            .destination = arrived.ip.source};
}

}  // namespace

std::optional<datagram> datagram_in(wire::bytes frame, const wire::frame_headers& headers) {
    if (!headers.is_ip()) {
        return std::nullopt;
    }
    datagram parsed{headers.ethernet, headers.ip};
    const wire::bytes packet = frame.subspan(headers.ip_offset());
    const size_t length = size_t{parsed.ip.header_length} + parsed.ip.payload_length;
    if (length > packet.size() ||
        (parsed.ip.source.is_v4() && !wire::ipv4_checksum_valid(packet.data(), parsed.ip.header_length))) {
        return std::nullopt;
    }
    parsed.packet = packet.first(length);
    return parsed;
}

bool datagram::icmp_is_valid() const {
    return payload().size() >= icmp_header_length && icmp_sum(ip.source, ip.destination, payload()).valid();
}

bool datagram::is_ping() const {
    return payload()[0] == (ip.source.is_v4() ? icmp4::echo_request : icmp6::echo_request);
}

std::optional<tcp_error> parse_tcp_error(uint16_t port, const rte_mbuf& frame,
                                         const wire::frame_headers& headers) {
    constexpr size_t quoted_tcp_length = 8;  // all that RFC 792 promises
    const std::optional<datagram> outer = datagram_in(packet::first_bytes(frame), headers);
    if (!outer || !outer->is_icmp() || outer->ip.fragment || outer->payload().size() < icmp_header_length) {
        return std::nullopt;
    }
    const bool v4 = outer->ip.source.is_v4();
    const wire::bytes message = outer->payload();
    const wire::bytes quote = message.subspan(icmp_header_length);
    const auto what = error_kind(v4, message[0], message[1]);
    wire::ip_header quoted;
    if (!what || parse_ip(wire::ether_type_for(outer->ip.source), quote, quoted) != wire::parse_status::ok ||
        quoted.protocol != wire::ip_protocol::tcp || quoted.later_fragment ||
        quoted.source != outer->ip.destination || quote.size() < quoted.header_length + quoted_tcp_length ||
        !outer->icmp_is_valid()) {
        return std::nullopt;
    }
    const uint8_t* tcp = &quote[quoted.header_length];
    tcp_error error{*what,
                    {quoted.source, quoted.destination, wire::load16(tcp), wire::load16(tcp + 2),
                     wire::zone_id::of(port, outer->ethernet.vlan)},
                    {wire::load32(tcp + 4)}};
    if (*what == tcp_error::kind::too_big) {
        error.mtu = v4 ? wire::load16(&message[6]) : wire::load32(&message[4]);
    }
    return error;
}

icmp_message ping_reply(const datagram& request) {
    icmp_message reply = answer_to(request);
    reply.dscp = request.ip.dscp;
    reply.type = request.ip.source.is_v4() ? icmp4::echo_reply : icmp6::echo_reply;
    reply.parameter = wire::load32(&request.payload()[4]);
    reply.body = request.payload().subspan(icmp_header_length);
    return reply;
}

icmp_message rejection_of(const datagram& unwanted) {
    const bool v4 = unwanted.ip.source.is_v4();
    const bool udp = unwanted.ip.protocol == wire::ip_protocol::udp;
    icmp_message error = answer_to(unwanted);
    if (v4) {
        error.type = icmp4::unreachable;
        error.code = udp ? icmp4::code_port : icmp4::code_protocol;
    } else {
        error.type = udp ? icmp6::unreachable : icmp6::parameter_problem;
        error.code = udp ? icmp6::code_port : icmp6::code_next_header;
        error.parameter = udp ? 0 : icmp6::next_header_offset;
    }
    error.body = unwanted.packet.first(
        std::min(unwanted.packet.size(), v4 ? icmp4::longest_quote : icmp6::longest_quote));
    return error;
}

packet::buffer build(const icmp_message& message, packet::pool& buffers) {
    constexpr uint8_t hop_by_hop = 0;
    constexpr std::array<uint8_t, 8> router_alert{wire::ip_protocol::icmpv6, 0, 5, 2, 0, 0, 1, 0};

    wire::ethernet_header ethernet = message.ethernet;
    ethernet.type = wire::ether_type_for(message.source);
    const size_t extension_at = ethernet.length() + wire::ip_header_length_for(message.source);
    const size_t icmp_at = extension_at + (message.router_alert ? router_alert.size() : 0);
    const size_t icmp_length = icmp_header_length + message.body.size();
    packet::buffer frame = icmp_at + icmp_length <= buffers.data_room() ? buffers.allocate() : nullptr;
    if (frame == nullptr) {
        return nullptr;
    }
    frame->pkt_len = frame->data_len = static_cast<uint16_t>(icmp_at + icmp_length);

    uint8_t* to = packet::data_of(*frame);
    wire::ip_header ip{
        .source = message.source,
        .destination = message.destination,
        .payload_length = static_cast<uint16_t>(frame->data_len - extension_at),
        .protocol = message.source.is_v4() ? wire::ip_protocol::icmp : wire::ip_protocol::icmpv6,
        .dscp = message.dscp,
        .hop_limit = message.hop_limit};
    if (message.router_alert) {
        ip.protocol = hop_by_hop;
        wire::store_raw(to + extension_at, router_alert);
    }
    write_ethernet(to, ethernet);
    write_ip(to + ethernet.length(), ip);

    uint8_t* icmp = to + icmp_at;
    wire::store32(icmp, uint32_t{message.type} << 24 | uint32_t{message.code} << 16);
    wire::store32(icmp + 4, message.parameter);
    std::ranges::copy(message.body, icmp + icmp_header_length);
    wire::store_raw(icmp + 2, icmp_sum(ip.source, ip.destination, {icmp, icmp_length}).field());
    return frame;
}

}  // namespace aceline::net
