#include <map>

#include "drivers/emulated/nic.h"
#include "test/pipeline/rig.h"

namespace aceline::pipeline {
namespace {

using frame_bytes = std::vector<uint8_t>;

const emulated::addressing to_the_box{{{{2, 0, 0, 0, 1, 0}}, {{2, 9}}},
                                      {at("198.18.0.2:1").address, at("198.18.0.1:1").address}};

frame_bytes good_syn() {
    return emulated::make_tcp_frame(
        to_the_box, {999, 80, {}, {}, wire::tcp_flag::syn, 1000, 0, 0, {wire::tcp_option::mss, 0, 1400}});
}

// One fault in each, under the name of its counter.
std::map<std::string, frame_bytes> faulty_frames() {
    const auto with = [](size_t offset, uint8_t value, bool mend = true) {
        frame_bytes frame = good_syn();
        frame[offset] = value;
        if (mend) {
            wire::set_ipv4_checksum(&frame[14]);
        }
        return frame;
    };
    const auto cut = [](size_t length) {
        frame_bytes frame = good_syn();
        frame.resize(length);
        return frame;
    };
    return {{"wire.drop_short_ethernet", cut(13)},          {"wire.drop_short_ip", cut(57)},
            {"wire.drop_short_tcp", with(46, 0xf0)},        {"wire.drop_bad_ip_version", with(14, 0x55)},
            {"wire.drop_bad_ip_length", with(17, 19)},      {"wire.drop_bad_ip_checksum", with(22, 1, false)},
            {"wire.drop_bad_ip_source", with(26, 224)},     {"wire.drop_bad_tcp_offset", with(46, 0x40)},
            {"wire.drop_bad_tcp_option", with(55, 1)},      {"wire.drop_bad_tcp_checksum", with(48, 0x55)},
            {"pipeline.drop_tcp_fragment", with(20, 0x20)}, {"pipeline.drop_other_address", with(33, 77)},
            {"pipeline.drop_other_host", with(5, 77)}};
}

// A box with a raw port on either side.
struct bare_box {
    explicit bare_box(const settings& config, const emulated::node_options& options = {})
        : box(net.add_node(config, options)) {
        net.connect(left, box.port(0));
        net.connect(right, box.port(1));
        net.run_for(3s);
        left.received.clear();
        right.received.clear();
    }
    ~bare_box() { EXPECT_EQ(net.shut_down(), 0); }

    void send(const frame_bytes& frame) {
        left.send(frame);
        net.run_for(1ms);
    }

    emulated::network net;
    emulated::node& box;
    emulated::raw_port& left = net.add_raw_port();
    emulated::raw_port& right = net.add_raw_port();
};

TEST(frames, each_fault_is_dropped_under_its_own_name) {
    bare_box lab(proxy_box());
    for (const auto& [counter, frame] : faulty_frames()) {
        lab.send(frame);
        lab.net.run_for(1s);  // a fragment waits this long for the rest
        const size_t dot = counter.find('.');
        EXPECT_EQ(lab.box.counter(counter.substr(0, dot), counter.substr(dot + 1)), 1) << counter;
    }
    EXPECT_EQ(lab.box.flow_count() + lab.left.received.size() + lab.right.received.size(), 0);
    frame_bytes padded = good_syn();
    padded.resize(80, 0xee);
    lab.send(padded);
    EXPECT_EQ(lab.box.flow_count(), 1);
}

TEST(frames, the_bridge_passes_faulty_frames_unchanged) {
    bare_box lab(inline_box());
    std::vector<frame_bytes> sent;
    for (const auto& [counter, frame] : faulty_frames()) {
        if (counter != "wire.drop_short_ethernet" && counter != "pipeline.drop_other_host") {
            sent.push_back(frame);
            lab.send(frame);
        }
    }
    EXPECT_EQ(lab.right.received, sent);
    EXPECT_EQ(lab.box.flow_count(), 0);
}

TEST(frames, a_bridged_flow_keeps_its_order_and_is_split_once_a_rule_names_it) {
    for (const auto& [from, to] :
         {std::pair{"198.18.0.2:1", "198.18.0.3:1"}, {"[2001:db8::2]:1", "[2001:db8::3]:1"}}) {
        bare_box lab(inline_box(), {.poll_interval = 100us});
        const emulated::addressing way{to_the_box.ethernet, {at(from).address, at(to).address}};
        const frame_bytes syn = emulated::make_tcp_frame(way, {999, 22, {}, {}, wire::tcp_flag::syn});
        const std::vector sent{syn, syn, emulated::make_udp_frame(way, 999, 22, {}), syn, syn};
        for (const frame_bytes& frame : sent) {
            lab.left.send(frame);
        }
        lab.net.run_for(1ms);
        EXPECT_EQ(lab.right.received, sent);
        settings wider = inline_box();
        wider.services.inline_mode->intercept = {{.ports = {{22, 22}}}};
        lab.box.reconfigure(wider);
        lab.send(syn);
        EXPECT_EQ(lab.box.flow_count(), 1);
    }
}

TEST(frames, the_first_ack_of_a_burst_covers_fewer_than_eight_segments) {
    for (const bool coalesce : {false, true}) {
        rig lab({.node = {.offloads = {.coalesce = coalesce}, .poll_interval = 100us}});
        std::vector<seq32> acks;
        lab.near.backward.watch_sent([&](const emulated::frame& frame) {
            if (frame.tcp && (acks.empty() || acks.back() != frame.tcp->ack)) {
                acks.push_back(frame.tcp->ack);
            }
        });
        EXPECT_EQ(lab.completed(lab.start(load::upload(100'000))), 1);
        EXPECT_LE(acks.at(1).since(acks[0]), 7 * 1448) << "Linux would count eight CE marks";
    }
}

TEST(frames, an_sce_boundary_bleaches_what_enters_and_what_leaves) {
    for (const bool at_the_left : {true, false}) {
        settings config = inline_box();
        config.ports[at_the_left ? 0 : 1].egress.sce_boundary = true;
        bare_box lab(config);
        const auto with_dscp = [](uint8_t dscp) {
            frame_bytes frame = emulated::make_udp_frame(to_the_box, 999, 22, {});
            wire::set_traffic_class(&frame[wire::ethernet_header::untagged_length],
                                    static_cast<uint8_t>(dscp << 2 | 2), true);
            return frame;
        };
        lab.left.send(with_dscp(7));
        lab.left.send(with_dscp(46));
        lab.net.run_for(1ms);
        EXPECT_EQ(lab.right.received, (std::vector{with_dscp(0), with_dscp(46)}));
    }
}

TEST(frames, the_bridge_counts_what_is_too_big_for_the_far_port) {
    settings config = inline_box();
    config.ports[0].mtu = 9000;
    bare_box lab(config);
    emulated::addressing tagged = to_the_box;
    tagged.ethernet.vlan = wire::vlan_tags::single(5);
    lab.send(emulated::make_udp_frame(tagged, 1, 2, frame_bytes(1472)));
    lab.send(emulated::make_udp_frame(to_the_box, 1, 2, frame_bytes(1473)));
    EXPECT_EQ(lab.right.received.size(), 1);
    EXPECT_EQ(lab.box.counter("port", "drop_too_big"), 1);
}

TEST(frames, bridged_tcp_never_leaves_merged) {
    for (const nic::lro_habit lro : {nic::lro_habit::none, nic::lro_habit::respects_ecn}) {
        packet::pool nic_buffers({.buffers = 255});
        std::deque<nic::model> cards;
        const auto add_card = [&](uint16_t, unsigned, port_attachment plain) {
            return port_attachment{&cards.emplace_back(nic::behaviour{.lro = lro}, *plain.queue, nic_buffers),
                                   plain.mac, nic::behaviour{}.capabilities()};
        };
        bare_box lab(inline_box(), {.poll_interval = 100us, .wrap_port = add_card});
        emulated::addressing way{to_the_box.ethernet,
                                 {at("[2001:db8::2]:1").address, at("[2001:db8::3]:1").address}};
        std::vector<frame_bytes> sent;
        for (const uint16_t port : {uint16_t{22}, uint16_t{80}}) {  // not intercepted, and older than we are
            for (uint32_t i = 0; i < 20; ++i) {
                way.ip.ecn = i % 7 == 6 ? wire::ecn_codepoint::ce : wire::ecn_codepoint::ect1;
                const wire::tcp_header header{
                    999, port, {i * 1000}, {1}, wire::tcp_flag::ack | wire::tcp_flag::ace};
                lab.left.send(sent.emplace_back(
                    emulated::make_tcp_frame(way, header, frame_bytes(1000, static_cast<uint8_t>(i)))));
            }
        }
        lab.net.run_for(1ms);
        EXPECT_EQ(lab.right.received, sent);
        EXPECT_EQ(lab.box.counter("offload", "lro_frames_split"), lro == nic::lro_habit::none ? 0 : 6);
    }
}

TEST(frames, corrupt_segments_within_a_burst_never_reach_the_stream) {
    rig lab({.node = {.poll_interval = 500us}});
    uint64_t seen = 0;
    lab.far.backward.filter([&](emulated::frame& frame) {
        if (frame.has_data() && ++seen % 50 == 0) {
            frame.payload().back() ^= 1;
        }
        return emulated::fate::pass;
    });
    EXPECT_EQ(lab.completed(lab.start(load::download(1'000'000))), 1);
    EXPECT_EQ(lab.box.counter("wire", "drop_bad_tcp_checksum"), seen / 50);
    EXPECT_GT(lab.box.counter("offload", "coalesced_segments"), 100);
}

TEST(frames, none_exceeds_its_ports_mtu_with_every_option_and_one_jumbo_leg) {
    for (const uint16_t chain : {uint16_t{1}, uint16_t{16}}) {
        rig_options config{.node = {.offloads = {chain}, .poll_interval = 100us},
                           .links = {.delay = 1ms, .loss = 0.02, .mark = {.probability = 0.05}},
                           .server_mtu = 9000};
        config.box.ports[1].mtu = 9000;
        rig lab(config);
        uint64_t crowded = 0;
        lab.near.backward.watch_sent([&](const emulated::frame& frame) {
            crowded += frame.has_accecn_option() && frame.tcp->options.sack_count != 0 ? 1 : 0;
        });
        EXPECT_EQ(lab.completed(lab.start(load::both_ways(500'000), 2, "[2001:db8::1]:80")), 2);
        EXPECT_GT(crowded, 0);
        EXPECT_EQ(lab.box.port(0).sent_above_mtu() + lab.box.port(1).sent_above_mtu(), 0);
    }
}

TEST(frames, marking_every_packet_keeps_checksums_valid_and_the_dscp) {
    rig_options config{inline_box()};
    config.box.ports[0].egress = {.aqm = *aqm::algorithm::named("step"), .target = 0s};
    rig lab(config);
    lab.far.backward.filter([](emulated::frame& frame) {
        if (frame.tcp) {
            frame.ip->dscp = 46;
            frame.set_ecn(frame.ip->ecn);
        }
        return emulated::fate::pass;
    });
    uint64_t marked = 0;
    lab.near.backward.watch_sent([&](const emulated::frame& frame) {
        EXPECT_TRUE(frame.checksums_valid());
        if (frame.has_data()) {
            EXPECT_EQ(frame.ip->dscp, 46);
            EXPECT_NE(frame.ip->ecn, wire::ecn_codepoint::ect0);
            marked += frame.ip->ecn == wire::ecn_codepoint::ce ? 1 : 0;
        }
    });
    auto& split = lab.start(load::download(100'000), 2);
    lab.servers.serve({{.port = 81}, load::download(100'000)});
    auto& bridged = lab.connect(load::download(100'000), 2, "198.18.1.2:81");
    EXPECT_EQ(lab.completed(split) + lab.completed(bridged), 4);
    EXPECT_GT(marked, 100);
    EXPECT_EQ(split.totals().received.ce_packets + bridged.totals().received.ce_packets, marked);
}

TEST(frames, bulk_payload_crosses_the_proxy_in_the_mbuf_it_came_in) {
    rig lab({.node = {.offloads = {}, .poll_interval = 100us}});
    EXPECT_EQ(lab.completed(lab.start(load::download(3'000'000))), 1);
    EXPECT_LT(lab.box.counter("offload", "copied_segments"), 20) << "of 2,000";
}

TEST(frames, a_tap_sees_each_frame_once_even_if_the_nic_is_slow) {
    struct tally final : frame_tap {
        void on_frames(uint16_t /*port*/, bool outgoing, std::span<rte_mbuf* const> frames,
                       instant /*now*/) override {
            (outgoing ? out : in) += frames.size();
        }
        virtual ~tally() = default;
        uint64_t in = 0;
        uint64_t out = 0;
    } tap;
    rig lab({});
    tap.out = lab.box.counter("port", "tx_packets");
    lab.box.worker().set_tap(&tap);
    lab.net.after(15ms, [&] { lab.box.port(0).set_transmit_ring_full(true); });
    lab.net.after(18ms, [&] { lab.box.port(0).set_transmit_ring_full(false); });
    EXPECT_EQ(lab.completed(lab.start(load::download(1'000'000))), 1);
    EXPECT_GT(lab.box.counter("port", "tx_ring_full"), 0);
    EXPECT_EQ(tap.in, lab.box.counter("port", "rx_packets"));
    EXPECT_EQ(tap.out, lab.box.counter("port", "tx_packets"));
}

}  // namespace
}  // namespace aceline::pipeline
