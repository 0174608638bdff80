#include <gtest/gtest.h>

#include "base/random.h"
#include "drivers/emulated/frame.h"
#include "net/discovery.h"
#include "net/stack.h"

namespace aceline::net {
namespace {

using frame_bytes = std::vector<uint8_t>;

wire::ip_address ip(std::string_view text) {
    return wire::parse_ip_address(text).value();
}

wire::ip_prefix prefix(std::string_view text) {
    return wire::parse_ip_prefix(text).value();
}

constexpr wire::mac_address our_mac{{2, 0, 0, 0, 0, 1}};
constexpr wire::mac_address their_mac{{2, 0, 0, 0, 0, 2}};
constexpr wire::mac_address new_mac{{2, 0, 0, 0, 0, 3}};

// Built by hand, so that the test does not share the stack's idea of the layout.
frame_bytes arp(uint8_t operation, const wire::ip_address& sender, const wire::mac_address& mac,
                const wire::ip_address& target) {
    frame_bytes made{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0, 0,
                     0,    8,    6,    0,    1,    8,    0, 6, 4, 0, operation};
    made.resize(42);
    wire::store_raw(&made[6], mac);
    wire::store_raw(&made[22], mac);
    sender.store_v4(&made[28]);
    target.store_v4(&made[38]);
    return made;
}

emulated::addressing way(std::string_view from, std::string_view to, uint8_t hop_limit = 64) {
    return {{our_mac, their_mac}, {.source = ip(from), .destination = ip(to), .hop_limit = hop_limit}};
}

frame_bytes ndp(uint8_t type, uint32_t flags, emulated::addressing addressed, std::string_view target,
                const wire::mac_address& mac = their_mac) {
    frame_bytes body(24);
    ip(target).store_v6(body.data());
    body[16] = type == 135 ? 1 : 2;
    body[17] = 1;
    wire::store_raw(&body[18], mac);
    return emulated::make_icmp_frame(addressed, type, 0, flags, body);
}

class ip_layer : public testing::Test, public packet::frame_sink {
protected:
    void send(uint16_t /*port*/, packet::buffer frame) override { sent.push_back(packet::flatten(*frame)); }
    bool receive(const frame_bytes& frame) {
        return layer.receive(0, *buffers.copy_of(frame), wire::parse_frame(frame), now);
    }

    void wait(duration span) {
        for (const instant end = now + span; now < end; now += 100ms) {
            layer.poll(now);
        }
    }

    uint64_t count(std::string_view name) const {
        std::vector<counter_sample> samples;
        layer.append_counters(samples);
        return samples.at(std::ranges::find(samples, name, &counter_sample::name) - samples.begin()).value;
    }

    datagram last_sent() const { return parse_datagram(sent.at(sent.size() - 1)).value(); }

    packet::pool buffers{{.buffers = 1023}};
    settings config{.interfaces = {{0,
                                    0,
                                    {prefix("198.18.0.1/16"), prefix("2001:db8::1/64")},
                                    {ip("198.18.0.254"), ip("fe80::9")}},
                                   {0, 7, {prefix("198.19.0.1/24")}}},
                    .routes = {{prefix("198.19.128.0/17"), ip("198.19.0.9")}},
                    .max_neighbours = 64,
                    .icmp_per_second = 100,
                    .announce = false};
    std::vector<frame_bytes> sent;
    stack layer{config, {{our_mac, 9000}}, {}, buffers, *this};
    instant now{1000s};
};

TEST_F(ip_layer, routes_by_the_longest_prefix) {
    const packet::path tagged = layer.route_to(ip("198.19.200.1")).value();
    EXPECT_EQ(tagged.prefix.vlan().outer_id(), 7);
    EXPECT_EQ(tagged.key.local_address, ip("198.19.0.1"));
    EXPECT_EQ(tagged.mtu, 9000);
    EXPECT_EQ(layer.route_to(ip("198.19.100.1"))->key.local_address, ip("198.18.0.1"));
    EXPECT_EQ(layer.route_to(ip("2001:db8:5::1"))->key.local_address, ip("2001:db8::1"));
    EXPECT_TRUE(layer.owns(tagged.key.zone, ip("198.19.0.1")));
    EXPECT_FALSE(layer.owns({}, ip("198.19.0.1")));

    config.interfaces[0].gateways.clear();
    layer.reconfigure(config);
    EXPECT_FALSE(layer.route_to(ip("198.19.100.1")));
}

TEST_F(ip_layer, answers_arp_for_its_own_addresses_only) {
    receive(arp(1, ip("198.18.0.2"), their_mac, ip("198.18.0.3")));
    receive(arp(1, ip("198.18.0.2"), their_mac, ip("198.19.0.1")));
    EXPECT_TRUE(sent.empty());

    EXPECT_TRUE(receive(arp(1, ip("198.18.0.2"), their_mac, ip("198.18.0.1"))));
    frame_bytes reply = arp(2, ip("198.18.0.1"), our_mac, ip("198.18.0.2"));
    wire::store_raw(reply.data(), their_mac);
    wire::store_raw(&reply[32], their_mac);
    reply.resize(60);
    EXPECT_EQ(sent, std::vector<frame_bytes>{reply});
}

TEST_F(ip_layer, holds_a_frame_until_an_overheard_reply) {
    packet::path route = layer.route_to(ip("198.19.100.1")).value();
    ASSERT_FALSE(layer.resolve(route, now));
    layer.hold(route, buffers.copy_of(frame_bytes(60)), now);
    layer.poll(now);
    ASSERT_EQ(sent.size(), 1);
    EXPECT_EQ(wire::ip_address::load_v4(&sent[0][38]), ip("198.18.0.254"));

    layer.overhear(0, *buffers.copy_of(arp(2, ip("198.18.0.254"), their_mac, ip("198.18.0.1"))), now);
    ASSERT_EQ(sent.size(), 2);
    EXPECT_EQ(wire::load_raw<wire::mac_address>(sent[1].data()), their_mac);
    EXPECT_TRUE(layer.resolve(route, now));
    EXPECT_EQ(layer.next_deadline(), never);
}

TEST_F(ip_layer, gives_up_on_a_silent_neighbour) {
    packet::path route = layer.route_to(ip("198.18.0.7")).value();
    layer.resolve(route, now);
    for (int i = 0; i < 300; ++i) {
        layer.hold(route, buffers.copy_of(frame_bytes(60)), now);
    }
    EXPECT_EQ(buffers.in_use(), 256);
    wait(5s);
    EXPECT_EQ(sent.size(), 3);
    EXPECT_EQ(count("drop_unresolved"), 300);
    EXPECT_EQ(count("neighbours"), 0);
    EXPECT_EQ(buffers.in_use(), 0);
}

TEST_F(ip_layer, asks_again_for_a_neighbour_in_use_and_keeps_sending_meanwhile) {
    receive(arp(2, ip("198.18.0.2"), their_mac, ip("198.18.0.1")));
    packet::path route = layer.route_to(ip("198.18.0.2")).value();
    ASSERT_TRUE(layer.resolve(route, now));
    wait(31s);
    ASSERT_NE(route.link_version, layer.link_version());
    EXPECT_TRUE(layer.resolve(route, now));
    layer.poll(now);
    EXPECT_EQ(count("solicitations_sent"), 1);

    receive(arp(2, ip("198.18.0.2"), new_mac, ip("198.18.0.1")));
    ASSERT_NE(route.link_version, layer.link_version());
    layer.resolve(route, now);
    EXPECT_EQ(route.remote_mac, new_mac);
}

TEST_F(ip_layer, a_static_neighbour_is_neither_asked_for_nor_replaced) {
    config.neighbours = {{ip("198.18.0.2"), their_mac}};
    layer.reconfigure(config);
    receive(arp(2, ip("198.18.0.2"), new_mac, ip("198.18.0.1")));
    packet::path route = layer.route_to(ip("198.18.0.2")).value();
    ASSERT_TRUE(layer.resolve(route, now));
    EXPECT_EQ(route.remote_mac, their_mac);
}

TEST_F(ip_layer, a_scan_neither_grows_the_table_nor_displaces_neighbours_in_use) {
    packet::path route = layer.route_to(ip("198.18.0.2")).value();
    receive(arp(2, ip("198.18.0.2"), their_mac, ip("198.18.0.1")));
    layer.resolve(route, now);
    const uint32_t version = layer.link_version();
    for (uint32_t host = 256; host < 20'000; ++host) {
        const std::array<uint8_t, 4> octets{198, 18, static_cast<uint8_t>(host >> 8),
                                            static_cast<uint8_t>(host)};
        receive(arp(1, wire::ip_address::load_v4(octets.data()), new_mac, ip("198.18.0.1")));
        packet::path to_forged_client = route;
        to_forged_client.key.remote_address = wire::ip_address::load_v4(octets.data());
        to_forged_client.key.remote_address.words[1] ^= uint64_t{0x80} << 48;
        ASSERT_TRUE(layer.resolve(to_forged_client, now));
    }
    EXPECT_EQ(count("neighbours"), 64);
    EXPECT_EQ(layer.link_version(), version);
    route = layer.route_to(ip("198.18.0.2")).value();
    EXPECT_TRUE(layer.resolve(route, now));

    route = layer.route_to(ip("198.18.0.3")).value();
    EXPECT_FALSE(layer.resolve(route, now));
    receive(arp(2, ip("198.18.0.3"), their_mac, ip("198.18.0.1")));
    EXPECT_TRUE(layer.resolve(route, now));
}

TEST_F(ip_layer, answers_a_solicitation_sent_to_its_group) {
    emulated::addressing to_group = way("2001:db8::2", "ff02::1:ff00:1", 255);
    to_group.ethernet.destination = {{0x33, 0x33, 0xff, 0, 0, 1}};
    EXPECT_TRUE(receive(ndp(135, 0, to_group, "2001:db8::1")));
    emulated::addressing back = way("2001:db8::1", "2001:db8::2", 255);
    back.ethernet = {their_mac, our_mac};
    EXPECT_EQ(sent, std::vector<frame_bytes>{ndp(136, 0x60000000, back, "2001:db8::1", our_mac)});

    to_group.ip.source = {};
    receive(ndp(135, 0, to_group, "2001:db8::1"));
    EXPECT_EQ(last_sent().ip.destination, ip("ff02::1"));

    to_group.ip.hop_limit = 254;
    receive(ndp(135, 0, to_group, "2001:db8::1"));
    EXPECT_EQ(count("drop_malformed"), 1);
}

TEST_F(ip_layer, finds_a_link_local_router_and_respects_the_override_flag) {
    packet::path route = layer.route_to(ip("2001:db8:5::1")).value();
    EXPECT_FALSE(layer.resolve(route, now));
    layer.poll(now);
    EXPECT_EQ(last_sent().ip.destination, ip("ff02::1:ff00:9"));
    const emulated::addressing from_router = way("fe80::9", "2001:db8::1", 255);
    for (const auto& [flags, offered, used] : {std::tuple{0x40000000, their_mac, their_mac},
                                               {0, new_mac, their_mac},
                                               {0x20000000, new_mac, new_mac}}) {
        receive(ndp(136, flags, from_router, "fe80::9", offered));
        ASSERT_TRUE(layer.resolve(route, now));
        EXPECT_EQ(route.remote_mac, used);
    }
}

TEST_F(ip_layer, announces_twice_and_answers_listener_queries) {
    config.announce = true;
    config.interfaces = {{0, 0, {prefix("198.18.0.1/16"), prefix("2001:db8::1/64")}}};
    layer.reconfigure(config);
    wait(10s);
    EXPECT_EQ(sent.size(), 2 * 5);  // three addresses with the link-local one, and two groups
    layer.reconfigure(config);
    wait(10s);
    EXPECT_EQ(sent.size(), 2 * 5);

    receive(emulated::make_icmp_frame(way("fe80::9", "ff02::1", 1), 130, 0, 0, frame_bytes(20)));
    EXPECT_EQ(sent.size(), 2 * 5 + 2);
    EXPECT_TRUE(last_sent().icmp_is_valid());
    EXPECT_EQ(last_sent().payload()[0], 143);
}

TEST_F(ip_layer, answers_pings_in_their_vlan_up_to_a_rate) {
    emulated::addressing tagged = way("198.19.0.2", "198.19.0.1");
    tagged.ethernet.vlan = wire::vlan_tags::single(7);
    const frame_bytes body{1, 2, 3};
    for (int i = 0; i < 100; ++i) {
        receive(emulated::make_icmp_frame(tagged, 8, 0, 0x12340001, body));
    }
    ASSERT_EQ(sent.size(), 10);
    EXPECT_EQ(count("drop_icmp_rate"), 90);
    std::swap(tagged.ip.source, tagged.ip.destination);
    std::swap(tagged.ethernet.source, tagged.ethernet.destination);
    EXPECT_EQ(sent[0], emulated::make_icmp_frame(tagged, 0, 0, 0x12340001, body));
}

TEST_F(ip_layer, rejects_udp_unless_it_was_broadcast) {
    receive(emulated::make_udp_frame(way("198.18.0.2", "255.255.255.255"), 1, 2, {}));
    EXPECT_TRUE(sent.empty());
    receive(emulated::make_udp_frame(way("198.18.0.2", "198.18.0.1"), 1, 2, frame_bytes(1400)));
    EXPECT_EQ(wire::load16(last_sent().payload().data()), 0x0303);
    EXPECT_EQ(last_sent().packet.size(), 576);
    receive(emulated::make_udp_frame(way("2001:db8::2", "2001:db8::1"), 1, 2, frame_bytes(1400)));
    EXPECT_EQ(wire::load16(last_sent().payload().data()), 0x0104);
    EXPECT_EQ(last_sent().packet.size(), 1280);
}

TEST_F(ip_layer, reads_errors_about_tcp) {
    for (const auto& [ours, theirs] :
         {std::pair{"198.18.0.1", "198.19.9.9"}, {"2001:db8::1", "2001:db8:9::9"}}) {
        const packet::buffer offender =
            buffers.copy_of(emulated::make_tcp_frame(way(ours, theirs), {5000, 80, {77}}));
        frame_bytes error = emulated::make_too_big_frame(emulated::frame(*offender), 1300);
        const tcp_error parsed =
            parse_tcp_error(0, *buffers.copy_of(error), wire::parse_frame(error)).value();
        EXPECT_EQ(parsed.what, tcp_error::kind::too_big);
        EXPECT_EQ(parsed.key, (wire::flow_key{ip(ours), ip(theirs), 5000, 80}));
        EXPECT_EQ(parsed.seq.raw, 77);
        EXPECT_EQ(parsed.mtu, 1300);
        error.back() ^= 1;
        EXPECT_FALSE(parse_tcp_error(0, *buffers.copy_of(error), wire::parse_frame(error)));
    }
}

TEST_F(ip_layer, answers_or_counts_every_damaged_frame) {
    const std::array samples{
        arp(1, ip("198.18.0.2"), their_mac, ip("198.18.0.1")),
        ndp(135, 0, way("2001:db8::2", "2001:db8::1", 255), "2001:db8::1"),
        emulated::make_icmp_frame(way("198.18.0.2", "198.18.0.1"), 8, 0, 0, frame_bytes(9))};
    const auto total = [&] {
        std::vector<counter_sample> all;
        layer.append_counters(all);
        uint64_t sum = 0;
        for (const counter_sample& each : all) {
            sum += each.gauge ? 0 : each.value;
        }
        return sum;
    };
    random_source random(1);
    for (int round = 0; round < 5000; ++round) {
        frame_bytes damaged = samples[random.below(samples.size())];
        damaged[random.below(damaged.size())] = static_cast<uint8_t>(random.next());
        damaged.resize(random.chance(0.3) ? random.below(damaged.size()) : damaged.size());
        const uint64_t before = total();
        ASSERT_TRUE(receive(damaged) || total() > before) << round;
    }
    EXPECT_EQ(buffers.in_use(), 0);
}

}  // namespace
}  // namespace aceline::net
