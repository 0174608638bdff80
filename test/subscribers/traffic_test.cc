// TCP through an appliance with subscribers:  homes --access-- [lan appliance wan] --core-- server.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include "app/load/generator.h"
#include "drivers/emulated/network.h"
#include "subscribers/store.h"

namespace aceline::subscribers {
namespace {

enum class passage : uint8_t { bridged, split, proxied };
constexpr std::array<const char*, 3> passage_names{"bridged", "split", "proxied"};
constexpr std::array every_passage{passage::bridged, passage::split, passage::proxied};
constexpr double payload_share = 1448.0 / 1514;

// Home n is a circuit, with the addresses 198.18.0.(10 + n) and 2001:db8::(10 + n). All are under one node.
class access_network {
public:
    explicit access_network(passage how, unsigned workers = 1) : how_(how), workers_(workers) {
        plans.nodes.push_back({.name = "ap"});
    }

    void add_home(uint64_t down_megabits, uint64_t up_megabits) {
        const auto number = static_cast<uint32_t>(plans.circuits.size());
        plans.circuits.push_back({.id = std::to_string(number),
                                  .greatest = {megabits(down_megabits), megabits(up_megabits)},
                                  .parent = 0});
        plans.prefixes.push_back({{address(0, 10 + number, false), 32}, number});
        plans.prefixes.push_back({{address(0, 10 + number, true), 128}, number});
    }

    void start(const emulated::link_settings& downlink = {.delay = 5ms},
               const emulated::link_settings& uplink = {.delay = 5ms}) {
        pipeline::settings box =
            how_ == passage::proxied
                ? emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"}, {"198.18.1.1/24"}})
                : emulated::host_settings({{}, {}});
        box.ports[0].egress = egress;
        box.subscribers = {std::make_shared<network>(plans), 0};
        if (how_ != passage::proxied) {
            box.services.inline_mode = {.sides = {{{0, {}}, {1, {}}}}};
            if (how_ == passage::split) {
                box.services.inline_mode->intercept.push_back({.ports = {{1, split_transfers}}});
            }
        }
        pipeline::settings homes = emulated::host_settings({{}});
        homes.net.interfaces.emplace_back();
        for (const circuit_prefix& each : plans.prefixes) {
            homes.net.interfaces[0].addresses.push_back(
                {each.prefix.address, static_cast<uint8_t>(each.prefix.address.is_v4() ? 15 : 32)});
        }
        emulated::node& near = net.add_node(homes);
        emulated::node& far = net.add_node(emulated::host_settings({{"198.18.1.2/15", "2001:db8:1::2/32"}}));
        appliance = &net.add_node(box, {.workers = workers_, .poll_interval = poll_interval});
        access = &net.connect(appliance->port(0), near.port(), downlink, uplink);
        core = &net.connect(far.port(), appliance->port(1), {.delay = 5ms});
        clients_ = &near.start<load::generator>(0);
        servers_ = &far.start<load::generator>(0);
    }

    struct transfer {
        const load::party& receiver;
        uint64_t bytes_before = 0;
        double megabits = 0;  // of frames, a second
    };

    transfer& open(uint32_t home, direction way, uint32_t connections = 1, bool v6 = false,
                   const tcp::profile& ends = {}) {
        const auto port = static_cast<uint16_t>(transfers_.size() + 1);
        const load::conversation talk = way == down ? load::download() : load::upload();
        const wire::endpoint front{how_ == passage::proxied ? address(0, 1, v6) : address(1, 2, v6), port};
        if (how_ == passage::proxied) {
            pipeline::settings box = appliance->settings();
            box.services.listeners.push_back(
                {std::to_string(port),
                 front,
                 {},
                 service::proxy_settings{.servers = {{address(1, 2, false), port}}}});
            appliance->reconfigure(box);
        }
        const load::server& server =
            servers_->serve({.listen = {.port = port}, .talk = talk, .profile = ends});
        const load::client& client = clients_->connect({.servers = {front},
                                                        .talk = talk,
                                                        .profile = ends,
                                                        .connections = connections,
                                                        .sources = {address(0, 10 + home, v6)}});
        return transfers_.emplace_back(
            transfer{way == down ? static_cast<const load::party&>(client) : server});
    }

    void measure(duration warm_up, duration span) {
        net.run_for(warm_up);
        for (transfer& each : transfers_) {
            each.bytes_before = each.receiver.results().bytes_received;
        }
        net.run_for(span);
        for (transfer& each : transfers_) {
            each.megabits = static_cast<double>(each.receiver.results().bytes_received - each.bytes_before) *
                            8e-6 / to_seconds(span) / payload_share;
        }
    }

    report report_on(kind which, uint32_t index) {
        const store& circuits = *pipeline::subscribers_of(appliance->group()).front();
        return circuits.report_on(*circuits.current(), which, index, net.now());
    }

    network plans;
    aqm::settings egress;
    uint16_t split_transfers = 1000;  // later ones are bridged
    duration poll_interval{};
    emulated::network net;
    emulated::node* appliance = nullptr;
    emulated::link* access = nullptr;  // forward is down
    emulated::link* core = nullptr;

private:
    static wire::ip_address address(int subnet, uint32_t host, bool v6) {
        return wire::parse_ip_address(v6 ? fmt::format("2001:db8:{}::{}", subnet, host)
                                         : fmt::format("198.18.{}.{}", subnet, host))
            .value();
    }

    passage how_;
    unsigned workers_;
    load::generator* clients_ = nullptr;
    load::generator* servers_ = nullptr;
    std::deque<transfer> transfers_;
};

std::string case_name(passage how, unsigned workers) {
    return fmt::format("{} on {} workers", passage_names.at(static_cast<size_t>(how)), workers);
}

TEST(subscriber_traffic, ipv4_and_ipv6_share_one_plan_each_way) {
    for (const passage how : every_passage) {
        for (const direction way : {down, up}) {
            SCOPED_TRACE(case_name(how, 2) + (way == down ? ", down" : ", up"));
            access_network homes(how, 2);
            homes.add_home(12, 6);
            homes.start();
            const auto& v4 = homes.open(0, way, 2);
            const auto& v6 = homes.open(0, way, 2, true);
            homes.measure(2s, 2s);
            const double plan = way == down ? 12 : 6;
            EXPECT_NEAR(v4.megabits + v6.megabits, plan, 0.04 * plan);
            EXPECT_NEAR(
                static_cast<double>(homes.report_on(kind::circuit, 0).halves[way].rate.bits_per_second) / 1e6,
                plan, 0.02 * plan);
        }
    }
}

TEST(subscriber_traffic, a_hundred_flows_and_one_share_a_full_node_equally) {
    for (const passage how : every_passage) {
        for (const unsigned workers : {1, 2, 8}) {
            SCOPED_TRACE(case_name(how, workers));
            access_network homes(how, workers);
            homes.plans.nodes[0].rate = {megabits(30), {}};
            homes.add_home(25, 10);
            homes.add_home(25, 10);
            homes.start({.delay = 2ms}, {.delay = 2ms});
            homes.open(0, down, 100);
            homes.open(1, down);
            homes.net.run_for(5s);
            const auto rate_of = [&](uint32_t home) {
                return static_cast<double>(
                           homes.report_on(kind::circuit, home).halves[down].rate.bits_per_second) /
                       1e6;
            };
            EXPECT_NEAR(rate_of(0), 15, 0.75);
            EXPECT_NEAR(rate_of(1), 15, 0.75);
        }
    }
}

// A split flow queues next to nothing, so its lane is often empty when a late worker comes to it.
TEST(subscriber_traffic, a_split_flow_holds_its_share_beside_a_bridged_one) {
    for (const duration poll_interval : {0us, 300us, 1000us, 2000us}) {
        access_network homes(passage::split);
        homes.split_transfers = 1;
        homes.poll_interval = poll_interval;
        homes.plans.nodes[0].rate = {megabits(10), {}};
        homes.add_home(8, 8);
        homes.add_home(8, 8);
        if (poll_interval < 1ms) {
            homes.add_home(2, 2);  // it is idle, but makes the others' turns longer than a frame
        }
        homes.start({.delay = 1ms}, {.delay = 1ms});
        const auto& split = homes.open(0, down);
        const auto& bridged = homes.open(1, down);
        homes.measure(2s, 3s);
        EXPECT_NEAR(split.megabits, 5, 0.25) << poll_interval / 1us;
        EXPECT_NEAR(bridged.megabits, 5, 0.25) << poll_interval / 1us;
    }
}

TEST(subscriber_traffic, a_lone_split_flow_fills_a_slow_plan_however_the_worker_polls) {
    for (const duration poll_interval : {0us, 700us, 3000us}) {
        access_network homes(passage::split);
        homes.poll_interval = poll_interval;
        homes.add_home(3, 3);
        homes.start({.delay = 1ms}, {.delay = 1ms});
        const auto& split = homes.open(0, down);
        homes.measure(2s, 3s);
        EXPECT_NEAR(split.megabits, 3, 0.06) << poll_interval / 1us;
    }
}

tcp::profile running(std::string_view congestion) {
    tcp::profile made;
    made.cc.congestion = cc::algorithm::named(congestion).value();
    return made;
}

TEST(subscriber_traffic, prague_and_cubic_share_dualpi2_on_any_workers) {
    for (const unsigned workers : {1, 2, 8}) {
        access_network homes(passage::bridged, workers);
        homes.egress = {.aqm = aqm::algorithm::named("dualpi2").value(), .signal = aqm::signal::l4s};
        homes.add_home(30, 10);
        homes.start();
        const auto& prague = homes.open(0, down, 1, false, running("prague"));
        const auto& cubic = homes.open(0, down, 4, false, running("cubic"));
        homes.measure(4s, 4s);
        EXPECT_GT(prague.megabits + cubic.megabits, 28.5) << workers;
        EXPECT_GT(prague.megabits, cubic.megabits / 4 / 2) << workers;
        EXPECT_LT(prague.megabits, cubic.megabits / 4 * 2) << workers;
    }
}

TEST(subscriber_traffic, prague_holds_its_share_of_a_node_beside_cubic) {
    for (const char* queue : {"dualpi2", "fq-codel"}) {
        access_network homes(passage::bridged);
        homes.egress = {.aqm = aqm::algorithm::named(queue).value(), .signal = aqm::signal::l4s};
        homes.plans.nodes[0].rate = {megabits(40), {}};
        for (int i = 0; i < 3; ++i) {
            homes.add_home(50, 10);
        }
        homes.start();
        const auto& prague = homes.open(0, down, 1, false, running("prague"));
        homes.open(1, down, 2, false, running("cubic"));
        homes.open(2, down, 2, false, running("cubic"));
        homes.measure(3s, 2s);
        EXPECT_GT(prague.megabits, 0.85 * 40 / 3) << queue;
    }
}

TEST(subscriber_traffic, the_round_trip_and_the_loss_are_those_of_the_access_side_alone) {
    for (const passage how : every_passage) {
        for (const direction way : {down, up}) {
            for (const bool access_loses : {true, false}) {
                SCOPED_TRACE(case_name(how, 2) + (way == down ? ", down" : ", up") +
                             (access_loses ? ", lossy access" : ", lossy core"));
                access_network homes(how, 2);
                homes.add_home(4, 4);
                homes.start({.delay = 15ms}, {.delay = 15ms});
                emulated::link& lossy = access_loses ? *homes.access : *homes.core;
                (way == down ? lossy.forward : lossy.backward).change([](auto& link) { link.loss = 0.03; });
                homes.open(0, way, 3);
                homes.net.run_for(8s);
                for (const kind which : {kind::circuit, kind::node}) {
                    const report seen = homes.report_on(which, 0);
                    EXPECT_NEAR(to_seconds(seen.rtt), 0.032, 0.005);
                    EXPECT_NEAR(seen.retransmitted_share, access_loses ? 0.03 : 0,
                                access_loses ? 0.015 : 0.004);
                }
            }
        }
    }
}

TEST(subscriber_traffic, a_node_follows_a_link_that_fades_and_returns) {
    for (const char* congestion : {"cubic", "bbr"}) {
        for (const duration buffer : {100ms, 1000ms}) {
            SCOPED_TRACE(fmt::format("{} with a buffer of {} ms", congestion, buffer / 1ms));
            access_network homes(passage::bridged, 2);
            homes.plans.nodes[0] = {
                .name = "ap", .rate = {megabits(50), megabits(20)}, .least = {megabits(5), megabits(5)}};
            homes.add_home(100, 10);
            homes.add_home(100, 10);
            homes.start({.rate = megabits(50), .delay = 5ms, .queue = emulated::fifo_queue(buffer)});
            const auto& first = homes.open(0, down, 2, false, running(congestion));
            const auto& second = homes.open(1, down, 1, false, running(congestion));
            homes.measure(1s, 1s);
            EXPECT_GT(first.megabits + second.megabits, 45);

            homes.access->forward.change([](auto& link) { link.rate = megabits(15); });
            homes.net.run_for(3s);
            const aqm::delay_histogram before = homes.access->forward.queue_report().delay();
            homes.measure(0s, 8s);
            aqm::delay_histogram beyond = homes.access->forward.queue_report().delay();
            beyond -= before;
            EXPECT_LT(beyond.quantile(1), 30ms);
            EXPECT_GT(first.megabits + second.megabits, 13);

            homes.access->forward.change([](auto& link) { link.rate = megabits(50); });
            homes.measure(7s, 1s);
            EXPECT_GT(first.megabits + second.megabits, 45);
        }
    }
}

TEST(subscriber_traffic, a_node_follows_its_uplink_and_long_round_trips_too) {
    for (const passage how : {passage::bridged, passage::split}) {
        for (const direction way : {down, up}) {
            SCOPED_TRACE(case_name(how, 1) + (way == down ? ", down" : ", up"));
            access_network homes(how);
            homes.plans.nodes[0] = {
                .name = "ap", .rate = {megabits(20), megabits(20)}, .least = {megabits(2), megabits(2)}};
            homes.add_home(100, 100);
            const emulated::link_settings each_way{.rate = megabits(21), .delay = 25ms, .jitter = 2ms};
            homes.start(each_way, each_way);
            const auto& transfer = homes.open(0, way, 3);
            homes.measure(2s, 1s);
            EXPECT_GT(transfer.megabits, 18);

            emulated::channel& fading = way == down ? homes.access->forward : homes.access->backward;
            fading.change([](auto& link) { link.rate = megabits(6); });
            homes.net.run_for(3s);
            const aqm::delay_histogram before = fading.queue_report().delay();
            homes.measure(0s, 6s);
            aqm::delay_histogram beyond = fading.queue_report().delay();
            beyond -= before;
            // An uplink's queue is in front of ours and drains slowly, so each overshoot lasts longer.
            EXPECT_LT(beyond.quantile(way == up ? 0.5 : 0.95), 30ms);
            EXPECT_GT(transfer.megabits, 4.8);
            EXPECT_EQ(homes.report_on(kind::node, 0).halves[way == down ? up : down].limit, megabits(20));

            fading.change([](auto& link) { link.rate = megabits(21); });
            homes.measure(9s, 1s);
            EXPECT_GT(transfer.megabits, 18);
        }
    }
}

}  // namespace
}  // namespace aceline::subscribers
