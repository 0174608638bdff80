// The receive window must neither limit a flow, nor let a queue hide in the appliance.
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

// One flow through an inline appliance, whose port in the direction of the data is the bottleneck.
struct window_case {
    int megabits = 10;
    double access_ms = 10;  // round trips
    double core_ms = 20;
    std::string_view kind = "download";
    std::string_view hosts;        // profile keys
    std::string_view appliance;    // likewise
    std::string_view loss = "0%";  // on the leg of the sending host
    int connections = 1;
    std::string_view bytes = "endless";
    int seconds = 6;

    bool uploads() const { return kind == "upload"; }
    duration sender_rtt() const { return from_seconds((uploads() ? access_ms : core_ms) / 1000); }
    duration age(const flow_outcome& found) const { return uploads() ? found.age_up : found.age_down; }
    std::string yaml(bool split) const {
        return fmt::format(R"(
duration: {}s
warm_up: {}s
profiles: {{hosts: {{{}}}, box: {{{}}}}}
appliance: {{role: inline, client: box, server: box, {}: {{egress: {{rate: {}Mbit}}}}}}
access: {{delay: {}ms, up: {{loss: {}}}}}
core: {{delay: {}ms, down: {{loss: {}}}}}
flows: [{{kind: {}, connections: {}, bytes: {}, client: hosts, server: hosts, split: {}}}])",
                           seconds, bytes == "endless" ? seconds / 2 : 0, hosts, appliance,
                           uploads() ? "wan" : "lan", megabits, access_ms / 2, uploads() ? loss : "0%",
                           core_ms / 2, uploads() ? "0%" : loss, kind, connections, bytes, split);
    }
    flow_outcome run(bool split) const { return run_well(yaml(split)).flows[0]; }
};

TEST(byte_age, is_the_one_way_delay_where_nothing_queues) {
    const outcome found = run_well(R"(
access: {up: {delay: 7ms}, down: {delay: 30ms}}
flows: [{request: 100, response: 100, exchanges: 5, pause: 100ms}])");
    EXPECT_NEAR(to_seconds(found.flows[0].age_up), 0.007, 1e-4);
    EXPECT_NEAR(to_seconds(found.flows[0].age_down), 0.030, 1e-4);
}

TEST(byte_age, is_at_most_a_round_trip_and_10_ms_more_than_bridged) {
    for (const window_case& path : {window_case{},
                                    {.appliance = "congestion: cubic"},
                                    {.appliance = "congestion: prague"},
                                    {.kind = "upload"},
                                    {.hosts = "timestamps: false"},
                                    {.connections = 8},
                                    {.megabits = 2},
                                    {.core_ms = 1},
                                    {.hosts = "congestion: bbr"},
                                    {.core_ms = 150, .seconds = 10}}) {
        const flow_outcome bridged = path.run(false);
        const flow_outcome split = path.run(true);
        EXPECT_LE(path.age(split), path.age(bridged) + path.sender_rtt() + 10ms) << path.yaml(true);
        EXPECT_GE(split.goodput(), 0.97 * bridged.goodput()) << path.yaml(true);
    }
}

TEST(relay_delay, accounts_for_what_splitting_adds_to_the_age_of_bytes) {
    const window_case path{.core_ms = 100, .seconds = 10};
    pipeline::port_report lan;
    aqm::delay_histogram warm_up;
    const outcome found = run_well(path.yaml(true), [&](topology& net) {
        const auto report = [&net] { return net.appliance()->worker().report().ports[0]; };
        net.network().after(5s, [&, report] { warm_up = report().relay_delay; });
        net.network().after(10s, [&, report] { lan = report(); });
    });
    lan.relay_delay -= warm_up;
    const duration unexplained = found.flows[0].age_down - 55ms - found.bottleneck("lan").delay.mean();
    EXPECT_GT(unexplained, 10ms);
    EXPECT_NEAR(to_seconds(lan.relay_delay.mean()), to_seconds(unexplained), 0.003);
}

TEST(tuned_window, does_not_slow_short_transfers) {
    for (const std::string_view bytes : {"100KB", "1MB"}) {
        for (const auto& [access_ms, core_ms] : {std::pair{5.0, 600.0}, {600.0, 20.0}, {300.0, 300.0}}) {
            for (const std::string_view kind : {"download", "upload"}) {
                const window_case tuned{50, access_ms, core_ms, kind, {}, {}, "0%", 1, bytes, 60};
                window_case open = tuned;
                open.hosts = "initial_receive_window: 16MiB";
                EXPECT_LE(tuned.run(true).client.longest_transfer, open.run(false).client.longest_transfer)
                    << tuned.yaml(true);
            }
        }
    }
}

TEST(tuned_window, keeps_the_bottleneck_busy_while_the_other_leg_repairs_losses) {
    for (const std::string_view kind : {"download", "upload"}) {
        const window_case path{20, 60, 60, kind, "congestion: bbr", {}, "1%"};
        EXPECT_GE(path.run(true).goodput(), 0.95 * path.run(false).goodput()) << kind;
    }
}

TEST(tuned_window, follows_a_round_trip_that_a_competitor_makes_longer) {
    for (const std::string_view timestamps : {"true", "false"}) {
        const outcome found = run_well(fmt::format(R"(
duration: 60s
warm_up: 30s
poll_interval: 500us
profiles: {{default: {{timestamps: {}}}, open: {{initial_receive_window: 16MiB}}}}
access: {{delay: 1ms, down: {{rate: 10Mbit, queue: {{aqm: fifo}}}}}}
flows: [{{name: tuned}}, {{name: open, client: open}}])",
                                                   timestamps));
        EXPECT_GT(found.flow("tuned").goodput(), 0.6 * found.flow("open").goodput()) << timestamps;
    }
}

TEST(sparse_flow, waits_no_longer_than_bridged_beside_senders_that_fill_the_queue) {
    for (const auto& bulk : {std::pair{"auto", 100}, {"cubic", 100}, {"prague", 100}}) {
        const auto exchange_time = [&](bool split) {
            const outcome found = run_well(fmt::format(R"(
duration: 5s
poll_interval: 200us
profiles: {{box: {{congestion: {0}}}}}
appliance: {{role: inline, client: box, lan: {{egress: {{rate: 10Mbit, aqm: fq-codel}}}}}}
access: {{delay: 5ms}}
core: {{delay: 10ms, rate: 1Gbit}}
flows:
  - {{name: bulk, kind: download, connections: {1}, total: {1}, per_second: {1}, split: {2}}}
  - {{name: chat, request: 100, response: 100, pause: 100ms, start: 2500ms, split: {2}}})",
                                                       bulk.first, bulk.second, split));
            return found.flow("chat").client.exchange_time.mean();
        };
        EXPECT_LE(exchange_time(true), exchange_time(false) + 5ms) << bulk.first << ", " << bulk.second;
    }
}

// The rates and the limit are a tenth of those at which the default limit is reached.
TEST(short_outage, resets_no_flow) {
    const outcome found = run_well(R"(
duration: 5s
poll_interval: 200us
appliance: {role: proxy, limits: {buffers: 4915}}
access: {delay: 5ms, rate: 200Mbit, queue: {aqm: fq-codel}}
core: {delay: 40ms, rate: 1Gbit}
flows: [{name: bulk, kind: download, connections: 10, total: 10, per_second: 400}]
changes: [{at: 2s, access: {outage: true}}, {at: 3.5s, access: {outage: false}}])");
    EXPECT_EQ(found.flows[0].client.completed, 10);
}

}  // namespace
}  // namespace aceline::sim
