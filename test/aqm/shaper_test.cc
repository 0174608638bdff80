// Rates, subscribers and limits.
#include <thread>

#include "test/aqm/link_rig.h"

namespace aceline::aqm::test {
namespace {

subscriber rule(std::string_view prefix, uint64_t rate, uint8_t each = 0) {
    return {*wire::parse_ip_prefix(prefix), megabits(rate), each};
}

source towards(uint32_t flow, std::string_view address, uint64_t rate, size_t worker = 0) {
    return {{.flow = flow, .destination = *wire::parse_ip_address(address)}, megabits(rate), worker};
}

TEST(shaper, holds_its_rate_from_1_mbit_to_10_gbit_on_any_number_of_workers) {
    for (const uint64_t rate : {1, 37, 1000, 10'000}) {
        for (const uint32_t length : {64, 1514}) {
            for (const uint32_t workers : {1, 3}) {
                settings config = shaped("fifo", megabits(rate));
                config.overhead = 24;
                link_rig link(config, workers);
                const duration span = config.rate.time_for(uint64_t{length + 24} * 6000);
                link.poll_period = std::min<duration>(span / 700, 1ms);
                for (uint32_t i = 0; i < workers; ++i) {
                    link.sources.push_back({{.flow = i, .length = length}, config.rate, i});
                }
                link.measure(span / 10, span);
                double total = 0;
                for (const auto& [flow, got] : link.flows) {
                    total += static_cast<double>(got.packets);
                    EXPECT_GT(got.packets, 4000 / workers) << rate << " " << length;
                }
                EXPECT_NEAR(total, 6000, 30) << rate << " Mbit/s, " << length << " bytes, " << workers;
            }
        }
    }
}

TEST(shaper, counts_framing) {
    struct row {
        framing kind;
        int32_t overhead;
        uint32_t min_frame, on_link;
    };
    for (const row& each :
         {row{framing::none, 24, 0, 124}, row{framing::none, -14, 0, 86}, row{framing::none, 4, 128, 128},
          row{framing::atm, 10, 0, 159}, row{framing::ptm, 28, 0, 130}}) {
        link_rig link({.rate = megabits(8),
                       .overhead = each.overhead,
                       .min_frame = each.min_frame,
                       .framing = each.kind});
        link.send({.length = 100});
        link.run(1ms);
        EXPECT_EQ(link.counter("link_busy_ns"), each.on_link * 1000);
    }
}

TEST(shaper, saves_nothing_up_while_idle) {
    link_rig link(shaped("fifo", megabits(12)));
    link.send({});
    link.run(1s);
    for (int i = 0; i < 10; ++i) {
        link.send({});
    }
    link.run(1s);
    EXPECT_NEAR(to_seconds(link.flows[1].worst_delay), 0.009, 1e-6);
}

TEST(shaper, workers_share_by_bytes_and_take_what_others_leave) {
    link_rig link(shaped("fifo", megabits(10)), 3);
    link.sources = {{{.flow = 0, .length = 100}, megabits(10), 0},
                    {{.flow = 1}, megabits(10), 1},
                    {{.flow = 2}, megabits(2), 2}};
    link.measure(100ms, 1s);
    EXPECT_NEAR(link.flows[0].megabits_in(1s), 4, 0.1);
    EXPECT_NEAR(link.flows[1].megabits_in(1s), 4, 0.1);
    EXPECT_NEAR(link.flows[2].megabits_in(1s), 2, 0.1);
}

// The threads' clocks drift apart, so each may leave time unused; none may use another's.
TEST(shaper, threads_never_exceed_the_rate_together) {
    const auto budget = make_shared_budget();
    std::atomic<int> sent = 0;
    std::atomic<instant> end{};
    const auto work = [&] {
        packet::pool buffers({.buffers = 63, .per_core_cache = 0});
        egress queue(shaped("fifo", megabits(12)), budget, 1);
        instant now{};
        for (int i = 0; i < 20'000; ++i) {
            queue.enqueue(make_frame(buffers, {.length = 1514}), 1, now);
            now = queue.next_departure();
            rte_mbuf* frame = nullptr;
            sent += static_cast<int>(queue.dequeue({&frame, 1}, now));
            rte_pktmbuf_free(frame);
        }
        for (instant seen = end; seen < now && !end.compare_exchange_weak(seen, now);) {
        }
    };
    {
        const std::jthread other(work);
        work();
    }
    EXPECT_EQ(sent, 40'000);
    EXPECT_GE(end.load().time_since_epoch(), megabits(12).time_for(uint64_t{1514} * 39'997));
}

TEST(shaper, tells_whose_queue_it_is) {
    link_rig link(shaped("fifo", megabits(100)));
    link.sources = {{{}, megabits(50)}};
    link.run(100ms);
    EXPECT_EQ(link.counter("shaper_wait_ns"), 0) << "the bottleneck is further on";
    EXPECT_NEAR(static_cast<double>(link.counter("link_busy_ns")), 50e6, 1e6);

    link.sources[0].rate = megabits(110);
    link.run(100ms);
    EXPECT_NEAR(static_cast<double>(link.counter("shaper_wait_ns")), 100e6, 2e6);
    EXPECT_EQ(link.counter("port_wait_ns"), 0);

    link.frames_per_poll = 1;  // a NIC that takes 12 Mbit/s
    link.poll_period = 1ms;
    link.run(100ms);
    EXPECT_NEAR(static_cast<double>(link.counter("shaper_wait_ns")), 100e6, 3e6);
    EXPECT_NEAR(static_cast<double>(link.counter("port_wait_ns")), 100e6, 3e6);
}

TEST(subscribers, the_longest_prefix_sets_the_rate_over_all_workers) {
    settings config = shaped("fq-codel", megabits(100));
    config.subscribers = {rule("198.18.0.0/16", 4), rule("198.18.7.0/24", 2), rule("2001:db8::/48", 3, 56)};
    link_rig link(config, 2);
    link.sources = {towards(1, "198.18.1.1", 5),        towards(2, "198.18.2.2", 5, 1),
                    towards(3, "198.18.7.7", 3),        towards(4, "2001:db8:0:100::1", 4),
                    towards(5, "2001:db8:0:200::1", 4), towards(6, "198.19.0.1", 20)};
    link.measure(100ms, 1s);
    for (const auto& [flow, rate] :
         std::map<uint32_t, double>{{1, 2}, {2, 2}, {3, 2}, {4, 3}, {5, 3}, {6, 20}}) {
        EXPECT_NEAR(link.flows[flow].megabits_in(1s), rate, rate / 100) << flow;
    }
}

TEST(subscribers, share_a_full_port_equally_however_many_flows_they_have) {
    settings config = shaped("fq-codel", megabits(20));
    config.subscribers = {rule("198.18.0.0/24", 50, 32)};
    link_rig link(config);
    link.sources = {towards(1, "198.18.0.1", 12), towards(2, "198.18.0.2", 6), towards(3, "198.18.0.2", 6)};
    link.measure(100ms, 1s);
    EXPECT_NEAR(link.flows[1].megabits_in(1s), 10, 0.1);
    EXPECT_NEAR(link.flows[2].megabits_in(1s), 5, 0.1);
}

TEST(subscribers, ten_thousand_each_get_their_rate) {
    settings config = shaped("fq-codel", megabits(100'000));
    config.limit = 30'000;
    const auto address_of = [](uint32_t number) {
        std::array<uint8_t, 4> bytes{198, 18, static_cast<uint8_t>(number >> 8),
                                     static_cast<uint8_t>(number)};
        return wire::ip_address::load_v4(bytes.data());
    };
    for (uint32_t i = 0; i < 10'000; ++i) {
        config.subscribers.push_back({{address_of(i), 32}, megabits(1 + i % 4)});
    }
    link_rig link(config);
    for (uint32_t i = 0; i < 30'000; ++i) {
        link.send({.flow = i % 10'000, .destination = address_of(i % 10'000)});
    }
    link.run(1s);
    for (uint32_t i = 0; i < 10'000; ++i) {
        ASSERT_EQ(link.flows[i].packets, 3) << i;
        // The port takes 1.2 ms to serve them all once.
        ASSERT_NEAR(to_seconds(link.flows[i].worst_delay), 0.024 / (1 + i % 4) + 0.0006, 0.00061) << i;
    }
}

TEST(subscribers, a_slow_one_holds_back_only_its_own_senders) {
    settings config = shaped("fifo", megabits(100));
    config.subscribers = {rule("198.18.0.1/32", 1)};
    link_rig link(config);
    link.sources = {towards(1, "198.18.0.1", 50), towards(2, "198.18.0.2", 50)};
    link.sources[0].from = link.sources[1].from = origin::own;
    link.measure(100ms, 500ms);
    EXPECT_NEAR(link.flows[2].megabits_in(500ms), 50, 0.5);
    EXPECT_LT(link.counter("backlog_packets"), 25);
    EXPECT_EQ(link.counter("drop_queue_full"), 0);
}

TEST(limits, own_senders_wait_and_lose_nothing_beside_a_flood) {
    for (const std::string_view name : {"fifo", "fq-codel"}) {
        settings config = shaped(name, megabits(10));
        config.limit = 100;
        link_rig link(config);
        link.sources = {{{.flow = 1, .ecn = ecn_codepoint::ect0}, megabits(20), 0, origin::own},
                        {{.flow = 2}, megabits(50)}};
        link.run(1s);
        link.sources.clear();
        link.run(1s);
        EXPECT_EQ(link.offered - link.flows[1].packets, 4167) << name << ": all but the flood arrived";
        EXPECT_GT(link.flows[1].packets, 400) << name;
        EXPECT_GT(link.flows[2].packets, 50) << name;
    }
}

TEST(reconfigure, keeps_queued_frames_and_counters) {
    link_rig link({});
    EXPECT_TRUE(link.workers[0].transparent());
    for (const std::string_view name : algorithm::names()) {
        for (uint32_t i = 0; i < 12; ++i) {
            link.send({.flow = i % 3, .length = 200});
        }
        settings next = shaped(name, megabits(10));
        next.subscribers.assign(name.size() % 2, rule("198.18.0.0/24", 5));
        link.workers[0].reconfigure(next, link.now);
        link.run(1ms);
    }
    link.workers[0].reconfigure({}, link.now);
    EXPECT_FALSE(link.workers[0].transparent());
    link.run(1ms);
    EXPECT_EQ(link.counter("sent_packets"), link.offered);
    EXPECT_TRUE(link.workers[0].transparent());
}

}  // namespace
}  // namespace aceline::aqm::test
