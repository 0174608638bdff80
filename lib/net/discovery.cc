#include "net/discovery.h"

#include <algorithm>

namespace aceline::net {
namespace {

namespace arp {
constexpr std::array<uint8_t, 6> ipv4_over_ethernet{0, 1, 0x08, 0, 6, 4};
constexpr size_t length = 28;
constexpr uint16_t request = 1;
constexpr uint16_t reply = 2;
}  // namespace arp

namespace ndp {
constexpr uint8_t listener_query = 130;
constexpr uint8_t solicitation = 135;
constexpr uint8_t advertisement = 136;
constexpr uint8_t listener_report = 143;
constexpr uint8_t source_mac_option = 1;
constexpr uint8_t target_mac_option = 2;
constexpr uint32_t solicited_flag = 1U << 30;
constexpr uint32_t override_flag = 1U << 29;
constexpr uint8_t hop_limit = 255;  // proves that no router passed it on
constexpr size_t fixed_length = 24;
constexpr uint8_t all_nodes = 1;
constexpr uint8_t all_mld_routers = 0x16;
}  // namespace ndp

wire::ip_address link_group(uint8_t number) {
    std::array<uint8_t, 16> octets{0xff, 0x02};
    octets[15] = number;
    return wire::ip_address::load_v6(octets.data());
}

// RFC 4291 section 2.7.1.
wire::ip_address solicited_node_group(const wire::ip_address& address) {
    std::array<uint8_t, 16> octets{0xff, 0x02, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff};
    const auto unicast = address.octets();
    std::copy_n(unicast.begin() + 13, 3, octets.begin() + 13);
    return wire::ip_address::load_v6(octets.data());
}

// RFC 2464 section 7.
wire::mac_address mac_of_group(const wire::ip_address& group) {
    const auto octets = group.octets();
    return {{0x33, 0x33, octets[12], octets[13], octets[14], octets[15]}};
}

packet::buffer build_arp(const interface& on, uint16_t operation, const wire::ip_address& own,
                         const wire::ip_address& target, const wire::mac_address& to, packet::pool& buffers) {
    const wire::ethernet_header ethernet{to, on.link.mac, on.vlan, wire::ether_type::arp};
    std::array<uint8_t, 60> frame{};  // padded to Ethernet's minimum
    write_ethernet(frame.data(), ethernet);
    uint8_t* message = &frame[ethernet.length()];
    wire::store_raw(message, arp::ipv4_over_ethernet);
    wire::store16(message + 6, operation);
    wire::store_raw(message + 8, on.link.mac);
    own.store_v4(message + 14);
    wire::store_raw(message + 18, operation == arp::reply ? to : wire::mac_address{});
    target.store_v4(message + 24);
    return buffers.copy_of(frame);
}

// Completes `message` with the target and our MAC address.
packet::buffer build_ndp(const interface& on, icmp_message message, const wire::ip_address& target,
                         packet::pool& buffers) {
    std::array<uint8_t, 24> body{};
    target.store_v6(body.data());
    body[16] = message.type == ndp::solicitation ? ndp::source_mac_option : ndp::target_mac_option;
    body[17] = 1;
    wire::store_raw(&body[18], on.link.mac);
    if (message.destination.is_group()) {
        message.ethernet.destination = mac_of_group(message.destination);
    }
    message.ethernet.source = on.link.mac;
    message.ethernet.vlan = on.vlan;
    message.hop_limit = ndp::hop_limit;
    message.body = body;
    return build(message, buffers);
}

}  // namespace

std::optional<discovery_message> parse_arp(wire::bytes message) {
    if (message.size() < arp::length || !std::ranges::equal(message.first(6), arp::ipv4_over_ethernet)) {
        return std::nullopt;
    }
    const uint16_t operation = wire::load16(&message[6]);
    const discovery_message parsed{wire::ip_address::load_v4(&message[14]),
                                   wire::load_raw<wire::mac_address>(&message[8]),
                                   wire::ip_address::load_v4(&message[24]), operation == arp::request};
    if ((operation != arp::request && operation != arp::reply) || parsed.sender_mac.is_group() ||
        parsed.sender.is_group()) {
        return std::nullopt;
    }
    return parsed;
}

bool is_ndp(const datagram& arrived) {
    const uint8_t type = arrived.payload()[0];
    return !arrived.ip.source.is_v4() && (type == ndp::solicitation || type == ndp::advertisement);
}

bool is_listener_query(const datagram& arrived) {
    return !arrived.ip.source.is_v4() && arrived.payload()[0] == ndp::listener_query;
}

// RFC 4861 sections 7.1.1 and 7.1.2.
std::optional<discovery_message> parse_ndp(const datagram& arrived) {
    const wire::bytes message = arrived.payload();
    if (arrived.ip.hop_limit != ndp::hop_limit || message.size() < ndp::fixed_length || message[1] != 0) {
        return std::nullopt;
    }
    const uint32_t flags = wire::load32(&message[4]);
    discovery_message parsed{.sender_mac = arrived.ethernet.source,
                             .target = wire::ip_address::load_v6(&message[8]),
                             .asks = message[0] == ndp::solicitation};
    parsed.sender = parsed.asks ? arrived.ip.source : parsed.target;
    parsed.overrides = parsed.asks || (flags & ndp::override_flag) != 0;
    for (wire::bytes options = message.subspan(ndp::fixed_length); !options.empty();) {
        const size_t length = options.size() < 2 ? 0 : size_t{options[1]} * 8;
        if (length == 0 || length > options.size()) {
            return std::nullopt;
        }
        if (options[0] == (parsed.asks ? ndp::source_mac_option : ndp::target_mac_option)) {
            parsed.sender_mac = wire::load_raw<wire::mac_address>(&options[2]);
        }
        options = options.subspan(length);
    }
    if (parsed.target.is_group() || parsed.target.is_v4() || parsed.sender.is_group() ||
        parsed.sender_mac.is_group() ||
        (!parsed.asks && (flags & ndp::solicited_flag) != 0 && arrived.ip.destination.is_group())) {
        return std::nullopt;
    }
    return parsed;
}

std::optional<discovery_message> parse_discovery(wire::bytes frame, const wire::frame_headers& headers) {
    if (headers.ethernet.type == wire::ether_type::arp) {
        return parse_arp(frame.subspan(headers.ethernet.length()));
    }
    const std::optional<datagram> packet = datagram_in(frame, headers);
    if (!packet || !packet->is_icmp() || packet->payload().empty() || !is_ndp(*packet)) {
        return std::nullopt;
    }
    return packet->icmp_is_valid() ? parse_ndp(*packet) : std::nullopt;
}

packet::buffer build_solicitation(const next_hop& wanted, packet::pool& buffers) {
    if (wanted.address.is_v4()) {
        return build_arp(*wanted.on, arp::request, wanted.source, wanted.address,
                         wire::mac_address::broadcast(), buffers);
    }
    return build_ndp(*wanted.on,
                     {.source = wanted.source,
                      .destination = solicited_node_group(wanted.address),
                      .type = ndp::solicitation},
                     wanted.address, buffers);
}

packet::buffer build_answer(const interface& on, const discovery_message& question, packet::pool& buffers) {
    if (question.target.is_v4()) {
        return build_arp(on, arp::reply, question.target, question.sender, question.sender_mac, buffers);
    }
    if (question.sender.is_unspecified()) {  // RFC 4861 section 7.2.4
        return build_announcement(on, question.target, buffers);
    }
    return build_ndp(on,
                     {.ethernet = {question.sender_mac},
                      .source = question.target,
                      .destination = question.sender,
                      .type = ndp::advertisement,
                      .parameter = ndp::solicited_flag | ndp::override_flag},
                     question.target, buffers);
}

// RFC 5227 section 2.3 and RFC 4861 section 7.2.6.
packet::buffer build_announcement(const interface& on, const wire::ip_address& own, packet::pool& buffers) {
    if (own.is_v4()) {
        return build_arp(on, arp::request, own, own, wire::mac_address::broadcast(), buffers);
    }
    return build_ndp(on,
                     {.source = own,
                      .destination = link_group(ndp::all_nodes),
                      .type = ndp::advertisement,
                      .parameter = ndp::override_flag},
                     own, buffers);
}

// RFC 3810 section 5.2, with one record.
packet::buffer build_listener_report(const interface& on, const wire::ip_address& own,
                                     packet::pool& buffers) {
    constexpr uint8_t exclude_no_source = 2;
    std::array<uint8_t, 20> record{exclude_no_source};
    solicited_node_group(own).store_v6(&record[4]);
    const wire::ip_address routers = link_group(ndp::all_mld_routers);
    return build({.ethernet = {mac_of_group(routers), on.link.mac, on.vlan},
                  .source = on.addresses.back().address,
                  .destination = routers,
                  .hop_limit = 1,
                  .router_alert = true,
                  .type = ndp::listener_report,
                  .parameter = 1,
                  .body = record},
                 buffers);
}

}  // namespace aceline::net
