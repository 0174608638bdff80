// Marks and drops.
#include <cmath>

#include "aqm/traffic_class.h"
#include "base/random.h"
#include "ecn/policy.h"
#include "test/aqm/link_rig.h"

namespace aceline::aqm::test {
namespace {

using enum wire::ecn_codepoint;

settings random_settings(random_source& random, std::string_view name, signal marks) {
    settings config = shaped(name, megabits(2 + random.below(20)), marks);
    config.limit = 8 << random.below(7);
    config.flows = 1 << random.below(8);
    config.interval = 30ms;
    config.sce_boundary = marks != signal::sce && random.chance(0.3);
    config.sce_dscp_required = name == "two-queue" || random.chance(0.5);
    if (marks == signal::sce) {
        config.sce.shape = static_cast<sce_shape>(random.below(name == "pie" ? 2 : 3));
    }
    if (random.chance(0.4)) {
        config.subscribers = {{*wire::parse_ip_prefix("198.18.0.0/24"), megabits(3), 32}};
    }
    return config;
}

source random_source_of(random_source& random, uint32_t flow, bit_rate link) {
    constexpr std::array<uint8_t, 6> dscps{0, 3, 7, 11, 15, 46};
    constexpr std::array addresses{"198.18.0.1", "198.18.0.2", "198.19.0.1", "2001:db8::1"};
    return {{.flow = flow,
             .length = static_cast<uint32_t>(200 + random.below(1300)),
             .ecn = static_cast<ecn_codepoint>(flow % 4),
             .dscp = dscps[random.below(dscps.size())],
             .destination = *wire::parse_ip_address(addresses[random.below(addresses.size())]),
             .vlan = static_cast<uint16_t>(random.below(2))},
            {link.bits_per_second / 20 + random.below(link.bits_per_second / 4)},
            0,
            random.chance(0.2) ? origin::own : origin::forwarded};
}

void check_random_traffic(const settings& config, random_source& random, std::array<uint64_t, 2>& all_marks) {
    link_rig link(config, 1, random.next());
    std::array<uint64_t, 2> marks{};
    link.on_delivery = [&](const label& sent, const wire::ip_header& ip, wire::bytes /*payload*/) {
        const bool sce_dscp = ecn::is_sce_dscp(sent.plan.dscp);
        ASSERT_EQ(ip.dscp, config.sce_boundary && sce_dscp ? 0 : sent.plan.dscp);
        if (ip.ecn != sent.plan.ecn) {
            const bool may_sce = config.signal == signal::sce && (sce_dscp || !config.sce_dscp_required);
            ASSERT_TRUE(ip.ecn == ce ? sent.plan.ecn != not_ect
                                     : ip.ecn == ect1 && sent.plan.ecn == ect0 && may_sce);
            ++marks[ip.ecn == ce ? 0 : 1];
        }
    };
    for (uint32_t flow = 0; flow < 8; ++flow) {
        link.sources.push_back(random_source_of(random, flow, config.rate));
    }
    for (int step = 0; step < 10; ++step) {
        link.run(50ms);
        ASSERT_LE(test_pool().in_use(), most_frames(config));
    }
    link.sources.clear();
    link.run(10s);
    EXPECT_EQ(link.counter("sent_packets") + link.counter("drop_congestion") + link.counter("drop_overload") +
                  link.counter("drop_queue_full"),
              link.offered);
    EXPECT_EQ(link.counter("backlog_bytes"), 0);
    EXPECT_EQ(link.counter("ce_marks"), marks[0]);
    EXPECT_EQ(link.counter("sce_marks"), marks[1]);
    all_marks = {all_marks[0] + marks[0], all_marks[1] + marks[1]};
}

TEST(any_discipline, makes_only_the_transitions_of_table_3_in_bounded_memory_and_counts_all) {
    for (const std::string_view name : algorithm::names()) {
        for (const signal marks : {signal::ce, signal::sce, signal::l4s}) {
            if (!algorithm::named(name)->supports(marks)) {
                continue;
            }
            std::array<uint64_t, 2> made{};
            for (uint64_t seed = 0; seed < 20; ++seed) {
                SCOPED_TRACE(testing::Message() << name << ' ' << name_of(marks) << ", seed " << seed);
                random_source random(seed);
                check_random_traffic(random_settings(random, name, marks), random, made);
            }
            EXPECT_EQ(made[0] > 0, name != "fifo") << name;
            EXPECT_EQ(made[1] > 0, marks == signal::sce) << name;
        }
    }
}

TEST(any_discipline, passes_frames_that_are_not_whole_ip_unchanged) {
    settings config = shaped("step", {});
    config.target = 0s;
    config.sce_boundary = true;
    egress queue(config, make_shared_budget(), 1);
    const std::vector<uint8_t> whole = packet::flatten(*make_frame(test_pool(), {.ecn = ect0, .dscp = 3}));
    for (size_t length = 1; length <= 34; ++length) {
        std::vector<uint8_t> bytes(whole.begin(), whole.begin() + static_cast<ptrdiff_t>(length));
        if (length == 34) {
            bytes[14] = 0x65;  // not the version that the EtherType names
        }
        queue.enqueue(test_pool().copy_of(bytes), 1, {});
        rte_mbuf* out = nullptr;
        ASSERT_EQ(queue.dequeue({&out, 1}, {}), 1);
        EXPECT_EQ(packet::flatten(*packet::buffer(out)), bytes);
    }
}

TEST(any_discipline, knows_the_sce_dscps) {
    for (unsigned value = 0; value < 256; ++value) {
        EXPECT_EQ(has_sce_dscp(static_cast<uint8_t>(value)),
                  ecn::is_sce_dscp(static_cast<uint8_t>(value >> 2)));
    }
}

TEST(any_aqm, holds_down_an_ecn_capable_flood) {
    for (const std::string_view name : {"codel", "fq-codel", "pie", "red", "two-queue", "dualpi2"}) {
        for (const ecn_codepoint ecn : {ect0, ect1}) {
            link_rig link(shaped(name, megabits(10)));
            link.sources = {{{.ecn = ecn}, megabits(20)}};
            link.run(4s);
            const uint64_t overflowed = link.counter("drop_queue_full");
            link.measure(0s, 2s);
            EXPECT_LT(link.counter("drop_queue_full") - overflowed, 80) << name << ", of 1667 too many";
            EXPECT_LT(link.workers[0].report().delay().quantile(0.5), 150ms) << name;
            EXPECT_GT(link.flows[1].megabits_in(2s), 9.5) << name;
        }
    }
}

TEST(step, with_no_target_marks_every_packet_and_keeps_checksum_and_dscp) {
    settings config = shaped("step", {});
    config.target = 0s;
    link_rig link(config);
    EXPECT_FALSE(link.workers[0].transparent());
    link.on_delivery = [](const label& sent, const wire::ip_header& ip, wire::bytes /*payload*/) {
        EXPECT_EQ(ip.dscp, sent.plan.dscp);
    };
    for (uint8_t dscp = 0; dscp < 64; ++dscp) {
        link.send({.ecn = ect0, .dscp = dscp});
        link.send({.ecn = ect1, .dscp = dscp, .destination = *wire::parse_ip_address("2001:db8::1")});
    }
    link.run(1ms);
    EXPECT_EQ(link.flows[1].ce, 128);
}

// Holds the delay of a 12 Mbit/s link, on which a frame takes 100 us.
void hold_delay(link_rig& link, duration delay, frame_plan plan) {
    plan.length = 150;
    for (int i = 0; i < delay / 100us; ++i) {
        link.send(plan);
    }
    link.sources = {{plan, megabits(12)}};
}

TEST(codel, signals_after_an_interval_and_then_ever_faster) {
    link_rig link(shaped("codel", megabits(12)));
    std::vector<double> marked_at;
    link.on_delivery = [&, start = link.now](const label&, const wire::ip_header& ip, wire::bytes) {
        if (ip.ecn == ce) {
            marked_at.push_back(to_seconds(link.now - start));
        }
    };
    hold_delay(link, 10ms, {.ecn = ect0});
    link.run(500ms);
    ASSERT_EQ(marked_at.size(), 7);
    double expected = 0.105;
    for (size_t i = 0; i < marked_at.size(); ++i) {
        EXPECT_NEAR(marked_at[i], expected, 0.0003);
        expected += 0.1 / std::sqrt(i + 1);
    }
}

TEST(sce, each_shape_gives_its_probability) {
    struct row {
        sce_shape shape;
        duration delay;
        double share;
    };
    using enum sce_shape;
    for (const std::string_view name : {"codel", "fq-codel", "two-queue"}) {
        for (const row& each : {row{threshold, 2400us, 0}, row{threshold, 2600us, 1}, row{ramp, 2400us, 0},
                                row{ramp, 3500us, 0.4}, row{ramp, 6ms, 1}, row{two_part_ramp, 4500us, 0.1},
                                row{two_part_ramp, 7500us, 0.5625}}) {
            settings config = shaped(name, megabits(12), signal::sce);
            config.sce.shape = each.shape;
            link_rig link(config);
            hold_delay(link, each.delay, {.ecn = ect0, .dscp = 3});
            link.measure(20ms, 200ms);
            EXPECT_NEAR(static_cast<double>(link.flows[1].ect1) / 2000, each.share, 0.03) << name;
        }
    }
}

TEST(sce, comes_before_ce_in_red_and_pie) {
    for (const auto& [name, delay] : {std::pair{"red", 4ms}, {"pie", 12ms}}) {
        link_rig link(shaped(name, megabits(12), signal::sce));
        hold_delay(link, delay, {.ecn = ect0, .dscp = 3});
        link.measure(1s, 1s);
        EXPECT_GT(link.flows[1].ect1, 10) << name;
        EXPECT_EQ(link.flows[1].ce, 0) << name;
    }
}

TEST(fq_codel, gives_sparse_flows_no_delay_and_no_sce) {
    settings config = shaped("fq-codel", megabits(10), signal::sce);
    config.sce = {sce_shape::threshold, 10us};
    link_rig link(config);
    link.sources = {{{.flow = 1, .ecn = ect0, .dscp = 3}, megabits(11)},
                    {{.flow = 2, .length = 200, .ecn = ect0, .dscp = 3}, {100'000}}};
    link.measure(100ms, 1s);
    EXPECT_GT(link.flows[1].ect1, 700);
    EXPECT_EQ(link.flows[2].ect1, 0);
    EXPECT_LE(link.flows[2].worst_delay, 1200us);
}

TEST(fq_codel, shares_by_bytes_and_overflows_on_the_flood) {
    settings config = shaped("fq-codel", megabits(10));
    config.limit = 50;
    link_rig link(config);
    link.sources = {{{.flow = 1}, megabits(100)}, {{.flow = 2, .length = 300}, {4'800'000}}};
    link.measure(100ms, 500ms);
    EXPECT_NEAR(link.flows[2].megabits_in(500ms), 4.8, 0.05);
}

TEST(l4s, the_shallow_threshold_is_for_ect1_only) {
    for (const std::string_view name : {"fq-codel", "dualpi2"}) {
        for (const ecn_codepoint ecn : {ect0, ect1}) {
            link_rig link(shaped(name, megabits(12), signal::l4s));
            hold_delay(link, 3ms, {.ecn = ecn});
            link.measure(10ms, 100ms);
            EXPECT_EQ(link.flows[1].ce, ecn == ect1 ? link.flows[1].packets : 0) << name;
        }
    }
}

TEST(dualpi2, couples_the_square_root_of_the_classic_probability) {
    link_rig link(shaped("dualpi2", megabits(12)));
    link.sources = {{{.flow = 1, .length = 300}, {11'250'000}},
                    {{.flow = 2, .length = 150, .ecn = ect1}, {1'200'000}}};
    link.measure(3s, 3s);
    const double dropped = 1 - link.flows[1].megabits_in(3s) / 11.25;
    EXPECT_NEAR(dropped, 0.04, 0.005);
    EXPECT_NEAR(static_cast<double>(link.flows[2].ce) / 3000, 2 * std::sqrt(dropped), 0.04);
    EXPECT_LT(link.flows[2].worst_delay, 500us);
    EXPECT_NEAR(to_seconds(link.workers[0].report().queues[0].delay.quantile(0.5)), 0.015, 0.003);
}

TEST(two_queue, shares_the_link_by_the_number_of_flows) {
    link_rig link(shaped("two-queue", megabits(12)));
    for (uint32_t flow = 0; flow < 4; ++flow) {
        link.sources.push_back(
            {{.flow = flow, .ecn = ect0, .dscp = flow == 0 ? uint8_t{3} : uint8_t{0}}, {3'600'000}});
    }
    link.measure(200ms, 500ms);
    EXPECT_NEAR(link.flows[0].megabits_in(500ms), 3, 0.1);
}

TEST(settings, senseless_ones_are_refused_by_key) {
    const auto key_of = [](settings config, auto change) {
        change(config);
        const std::vector<objection> found = objections_to(config);
        return found.empty() ? "" : found.front().key;
    };
    const settings sce = shaped("fq-codel", megabits(10), signal::sce);
    EXPECT_EQ(key_of({}, [](settings&) {}), "");
    EXPECT_EQ(key_of(shaped("dualpi2", megabits(10), signal::sce), [](settings&) {}), "signal");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.rate = {}; }), "signal");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.sce_boundary = true; }), "sce_boundary");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.sce.start = 5ms; }), "sce.start");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.ecn = false; }), "ecn");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.target = 0s; }), "target");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.buffer = 4ms; }), "buffer");
    EXPECT_EQ(key_of(sce, [](settings& it) { it.l4s_threshold = 2ms; }), "l4s_threshold");
    EXPECT_EQ(key_of({}, [](settings& it) { it.ack_filter = true; }), "ack_filter");
    const subscriber all{*wire::parse_ip_prefix("2001:db8::/32"), megabits(1)};
    EXPECT_EQ(key_of(sce, [&](settings& it) { it.subscribers = {all, all}; }), "subscribers");
    EXPECT_EQ(key_of(sce, [&](settings& it) { it.subscribers = {{all.prefix, all.rate, 128}}; }),
              "subscribers");
}

TEST(delay_histogram, quantiles_are_close_and_powers_of_two_exact) {
    delay_histogram delays;
    for (int i = 0; i < 10'000; ++i) {
        delays.add(1us * i);
    }
    EXPECT_NEAR(to_seconds(delays.quantile(0.5)), 0.005, 1e-5);
    EXPECT_NEAR(to_seconds(delays.quantile(0.99)), 0.0099, 0.0003);
    EXPECT_EQ(delays.count_below(4096us), 4096);
    const delay_histogram earlier = delays;
    delays.add(1h);
    EXPECT_EQ((delays -= earlier).mean(), 1h);
}

TEST(delay_histogram, quantiles_rise_and_never_lie_outside_the_samples) {
    random_source random(1);
    for (int round = 0; round < 300; ++round) {
        delay_histogram delays;
        delays.add(1h);
        const delay_histogram earlier = delays;
        const duration base(random.below(uint64_t{1} << random.below(37)));
        const uint64_t spread = 1 + random.below(uint64_t{1} << random.below(30));
        std::vector<duration> samples(1 + random.below(200));
        for (duration& sample : samples) {
            sample = base + duration(random.below(spread));
            delays.add(sample);
        }
        delays -= earlier;
        duration last = std::ranges::min(samples);
        for (const double fraction : {0.0, 0.01, 0.5, 0.9, 0.99, 0.999, 1.0}) {
            ASSERT_GE(delays.quantile(fraction), last) << "round " << round;
            last = delays.quantile(fraction);
        }
        ASSERT_LE(last, std::ranges::max(samples)) << "round " << round;
    }
}

}  // namespace
}  // namespace aceline::aqm::test
