// A client and a server talk both ways through the proxy, whose two ports are emulated NICs. Every link
// marks.
#include <gtest/gtest.h>

#include "app/load/generator.h"
#include "drivers/emulated/network.h"
#include "drivers/emulated/nic.h"
#include "ecn/handshake.h"

namespace aceline::nic {
namespace {

using wire::ecn_codepoint;

constexpr uint32_t transfer = 600'000;

struct scenario {
    uint64_t seed = 1;
    behaviour habits;
    offload::capabilities offloads;  // what the worker is told
    double marking = 0.02;
    bool ipv6 = false;
    bool shaped = false;
    ecn::mode feedback = ecn::mode::accecn;
};

// Marks the segments that hold chosen bytes of the stream, so that the number of marks does not depend on
// where the sender cuts it; or else all of them.
class stream_marker {
public:
    stream_marker(emulated::channel& way, double share, uint64_t seed) : all_(share >= 1) {
        constexpr uint32_t spacing = 1500;
        random_source random(seed);
        for (uint32_t offset = 10 * spacing; offset < transfer; offset += spacing) {
            if (random.chance(share)) {
                offsets_.push_back(offset);
            }
        }
        way.filter([this](emulated::frame& frame) {
            mark(frame);
            return emulated::fate::pass;
        });
        way.watch_delivered([this](const emulated::frame& frame) { count(frame); });
    }

    ecn::mark_counts on_wire;
    uint64_t cwr_segments = 0;
    // What a peer that believes every ACE field would count. Our own decoder doubts a step of six.
    uint64_t told_by_ace = 0;

private:
    void mark(emulated::frame& frame) {
        if (frame.is_syn() || frame.is_syn_ack()) {
            start_ = frame.tcp->seq + 1;
        } else if (frame.has_data() && frame.ip->ecn != ecn_codepoint::not_ect) {
            const uint32_t offset = frame.tcp->seq.since(start_);
            const auto next = std::ranges::lower_bound(offsets_, offset);
            if (all_ || (next != offsets_.end() && *next < offset + frame.payload().size())) {
                frame.set_ecn(ecn_codepoint::ce);
            }
        }
    }

    void count(const emulated::frame& frame) {
        if (frame.tcp && !frame.tcp->has(wire::tcp_flag::syn) && spoke_) {
            told_by_ace += (frame.tcp->ace() - ecn::initial_ace - told_by_ace) & 7;
        }
        // The first ACK after a SYN has the handshake's encoding.
        spoke_ = frame.tcp ? !frame.is_syn() : spoke_;
        if (frame.has_data()) {
            const uint64_t size = frame.payload().size();
            const auto is = [&](ecn_codepoint mark) { return frame.ip->ecn == mark ? uint64_t{1} : 0; };
            on_wire += {is(ecn_codepoint::ce), is(ecn_codepoint::ce) * size, is(ecn_codepoint::ect0) * size,
                        is(ecn_codepoint::ect1) * size};
            cwr_segments += frame.tcp->has(wire::tcp_flag::cwr) ? 1 : 0;
        }
    }

    bool all_;
    bool spoke_ = false;
    seq32 start_;
    std::vector<uint32_t> offsets_;
};

// One direction of one leg.
struct half {
    ecn::mark_counts on_wire;
    ecn::mark_counts received;
    ecn::mark_counts reported;
    uint64_t cwr_segments = 0;
    uint64_t told_by_ace = 0;
};

struct outcome {
    std::vector<half> halves;
    model_counts nic;
    uint64_t coalesced = 0;

    bool exact() const {
        // The last ACKs may have ridden on full segments, which have no room for the ECT(0) counter.
        return std::ranges::all_of(halves, [](const half& h) {
            return h.received == h.on_wire && h.reported.ce_packets == h.on_wire.ce_packets &&
                   h.told_by_ace == h.on_wire.ce_packets && h.reported.ce_bytes == h.on_wire.ce_bytes &&
                   h.on_wire.ect0_bytes - h.reported.ect0_bytes < 65536;
        });
    }
    std::vector<uint64_t> marks() const {
        std::vector<uint64_t> all(halves.size());
        std::ranges::transform(halves, all.begin(), [](const half& h) { return h.received.ce_packets; });
        return all;
    }
};

std::ostream& operator<<(std::ostream& out, const outcome& result) {
    for (const half& h : result.halves) {
        for (const ecn::mark_counts& counts : {h.on_wire, h.received, h.reported}) {
            out << counts.ce_packets << '/' << counts.ce_bytes << '/' << counts.ect0_bytes << "  ";
        }
        out << h.told_by_ace << " (on the wire, received, reported, told by ACE)\n";
    }
    return out;
}

pipeline::settings proxy_settings(const scenario& config, wire::endpoint front, wire::endpoint back,
                                  const tcp::profile& profile) {
    auto made =
        emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"}, {"198.18.1.1/24", "2001:db8:1::1/64"}});
    made.services.listeners = {
        {"proxy", front, profile, service::proxy_settings{.servers = {back}, .server = profile}}};
    for (pipeline::port_settings& port : made.ports) {
        port.egress.rate = config.shaped ? megabits(2000) : bit_rate{};
    }
    return made;
}

outcome run(const scenario& config) {
    packet::pool nic_buffers({.buffers = 1023});
    std::deque<model> cards;
    emulated::network net(config.seed);
    const auto front = *wire::parse_endpoint(config.ipv6 ? "[2001:db8::1]:80" : "198.18.0.1:80");
    const auto back = *wire::parse_endpoint(config.ipv6 ? "[2001:db8:1::2]:80" : "198.18.1.2:80");
    const tcp::profile profile{.ecn = {.feedback = config.feedback}};
    const auto add_card = [&](uint16_t, unsigned, pipeline::port_attachment plain) {
        return pipeline::port_attachment{&cards.emplace_back(config.habits, *plain.queue, nic_buffers),
                                         plain.mac, config.offloads};
    };
    // An end that coalesces decodes the last ACE of a burst, where one that does not decodes the first.
    const emulated::node_options end{
        .offloads = {.coalesce = config.offloads.coalesce && config.seed % 2 == 1}, .poll_interval = 50us};
    auto& client = net.add_node(emulated::host_settings({{"198.18.0.2/24", "2001:db8::2/64"}}), end);
    auto& server = net.add_node(emulated::host_settings({{"198.18.1.2/24", "2001:db8:1::2/64"}}), end);
    auto& box = net.add_node(proxy_settings(config, front, back, profile),
                             {.poll_interval = 200us, .wrap_port = add_card});
    auto& near = net.connect(client.port(), box.port(0), {.delay = 100us});
    auto& far = net.connect(box.port(1), server.port(), {.delay = 100us});
    std::deque<stream_marker> markers;
    for (emulated::channel* way : {&near.forward, &near.backward, &far.forward, &far.backward}) {
        markers.emplace_back(*way, config.marking, config.seed * 4 + markers.size());
    }

    load::conversation talk = load::both_ways(transfer);
    talk.linger = load::forever;
    auto& answers = server.start<load::generator>(0).serve({back, talk, profile});
    auto& asks =
        client.start<load::generator>(0).connect({.servers = {front}, .talk = talk, .profile = profile});
    EXPECT_TRUE(net.run_until(
        [&] {
            return asks.results().bytes_received + answers.results().bytes_received == 2 * uint64_t{transfer};
        },
        120s));
    net.run_for(1s);

    const service::flow_report flow = box.flows().at(0);
    const std::array legs{asks.open_legs().at(0), flow.client, *flow.server, answers.open_legs().at(0)};
    outcome result{.coalesced = box.counter("offload", "coalesced_segments")};
    for (size_t i = 0; i < legs.size(); ++i) {
        result.halves.push_back({markers[i].on_wire, legs[i ^ 1].received, legs[i].reported,
                                 markers[i].cwr_segments, markers[i ^ 1].told_by_ace});
    }
    for (const model& card : cards) {
        EXPECT_EQ(card.counts().refused, 0);
        result.nic.super_segments += card.counts().super_segments;
        result.nic.merged_frames += card.counts().merged_frames;
    }
    asks.stop();
    EXPECT_TRUE(net.run_until([&] { return asks.done() && answers.open_count() == 0; }, 10s));
    EXPECT_EQ(asks.results().completed + answers.results().completed, 2) << "every byte is verified";
    EXPECT_EQ(net.shut_down(), 0);
    return result;
}

scenario without_offloads(scenario plain) {
    plain.habits = {};
    plain.offloads = {.super_segments = false, .coalesce = false};
    return plain;
}

TEST(feedback, is_the_same_with_offloads_on_and_off_on_every_nic) {
    uint64_t seed = 0;
    outcome total;
    for (const cwr_habit cwr : {cwr_habit::keeps, cwr_habit::first_only, cwr_habit::not_on_last}) {
        for (const lro_habit lro : {lro_habit::none, lro_habit::respects_ecn}) {
            for (const double marking : {0.01, 0.1, 0.5, 1.0}) {
                random_source random(++seed);
                const behaviour habits{
                    .cwr = cwr, .lro = lro, .max_buffers = random.chance(0.5) ? uint16_t{4} : uint16_t{64}};
                const scenario config{
                    seed, habits, habits.capabilities(), marking, random.chance(0.5), random.chance(0.3)};
                SCOPED_TRACE(seed);
                const outcome on = run(config);
                const outcome off = run(without_offloads(config));
                EXPECT_TRUE(on.exact()) << on;
                EXPECT_TRUE(off.exact()) << off;
                if (marking < 1) {
                    EXPECT_EQ(on.marks(), off.marks());
                }
                EXPECT_EQ(off.nic.super_segments + off.nic.merged_frames + off.coalesced, 0);
                total.nic.super_segments += on.nic.super_segments;
                total.nic.merged_frames += on.nic.merged_frames;
                total.coalesced += on.coalesced;
            }
        }
    }
    EXPECT_GT(total.nic.super_segments, 500);
    EXPECT_GT(total.nic.merged_frames, 500);
    EXPECT_GT(total.coalesced, 500);
}

TEST(feedback, is_wrong_if_tso_that_clears_cwr_is_trusted) {
    for (const cwr_habit cwr : {cwr_habit::first_only, cwr_habit::not_on_last}) {
        scenario config{.habits = {.cwr = cwr}, .offloads = behaviour{.cwr = cwr}.capabilities()};
        EXPECT_TRUE(run(config).exact());
        config.offloads.tso.keeps_cwr = true;
        const outcome result = run(config);
        EXPECT_FALSE(result.exact()) << result;
    }
}

TEST(feedback, is_wrong_if_lro_that_ignores_ecn_is_switched_on) {
    const behaviour habits{.lro = lro_habit::ignores_ecn};
    const outcome result = run({.habits = habits, .offloads = habits.capabilities()});
    EXPECT_NE(result.halves[0].received.ce_packets, result.halves[0].on_wire.ce_packets) << result;
}

TEST(feedback, classic_ecn_sends_cwr_once_for_each_reduction) {
    for (const cwr_habit cwr : {cwr_habit::keeps, cwr_habit::first_only, cwr_habit::not_on_last}) {
        const behaviour habits{.cwr = cwr};
        const outcome result = run({.habits = habits,
                                    .offloads = habits.capabilities(),
                                    .marking = 0.01,
                                    .feedback = ecn::mode::classic});
        EXPECT_GT(result.nic.super_segments, 0);
        const half& from_proxy = result.halves[2];
        EXPECT_GT(from_proxy.cwr_segments, 0);
        EXPECT_LE(from_proxy.cwr_segments, from_proxy.on_wire.ce_packets);
    }
}

}  // namespace
}  // namespace aceline::nic
