#include <gmock/gmock.h>

#include <cmath>

#include "app/report/sweep.h"
#include "app/sim/simulation.h"
#include "base/error.h"

namespace aceline::sim {
namespace {

using testing::HasSubstr;
using testing::IsEmpty;

outcome run_text(const std::string& yaml) {
    outcome found = simulate(parse_scenario("test.yaml", yaml));
    EXPECT_THAT(found.problems(), IsEmpty());
    return found;
}

std::string mistakes_in(const std::string& yaml) {
    try {
        parse_scenario("test.yaml", yaml);
    } catch (const input_error& wrong) {
        return wrong.what();
    }
    return "";
}

TEST(scenario_file, mistakes_name_the_line_the_key_and_what_would_be_right) {
    const std::string flow = "flows: [{bytes: 1MB}]\n";
    const std::vector<std::pair<std::string, std::string>> cases{
        {"duration: 5s\n", "flows: is missing"},
        {flow + "access: {dealy: 5ms}\n", "test.yaml:2: access.dealy: unknown key; did you mean 'delay'"},
        {flow + "access:\n  down: {loss: 150%}\n", "test.yaml:3: access.down.loss:"},
        {flow + "access: {queue: {aqm: pie}}\n", "access.queue: no queue forms without a rate"},
        {flow + "changes: [{at: 2s}, {at: 1s}]\n", "changes[1].at: changes must be in the order"},
        {flow + "duration: 1s\nwarm_up: 2s\n", "test.yaml:3: warm_up: must be shorter"},
        {flow + "appliance: {}\nfloods: [{rate: 1Mbit}]\n", "a proxy forwards no UDP"},
        {"flows: [{kind: upload}]\naccess: {down: {rate: 1Mbit}}\n",
         "nothing limits this endless flow on its way up"},
        {"flows: [{bytes: 1, client: fast}]\n", "flows[0].client:"},
        {"flows: [{bytes: 1, name: a}, {bytes: 1, name: a}]\n", "flows[1].name: another flow"},
        {"flows: [{bytes: 1, start: 2s, stop: 1s}]\n", "flows[0].stop: must be later"},
        {"flows: [{bytes: 1, split: false}]\n", "only an inline appliance"},
        {"flows: [{kind: web}]\n", "flows[0].per_second: is missing"},
        {"flows: [{kind: web, per_second: 1, sizes: {min: 2MB}}]\n", "min must not be above max"},
        {flow + "access: {trace: missing.csv}\n", "access.trace: cannot read missing.csv: No such file"},
        {flow + "access: {aggregation: on}\n", "always needs a rate"},
        {flow + "changes: [{at: 1s, access: {rate: 1Mbit, aggregation: on}}]\n", "that began with either"},
    };
    for (const auto& [yaml, expected] : cases) {
        EXPECT_THAT(mistakes_in(yaml), HasSubstr(expected)) << yaml;
    }
}

TEST(scenario_file, a_mistake_in_a_key_for_both_directions_is_reported_once) {
    const std::string found = mistakes_in("flows: [{bytes: 1}]\naccess: {rate: fast}\n");
    EXPECT_THAT(found, HasSubstr("access.rate"));
    EXPECT_EQ(found.find("access.rate"), found.rfind("access.rate"));
}

TEST(scenario_file, a_direction_overrides_its_link_and_a_change_keeps_what_it_does_not_name) {
    const scenario plan = parse_scenario("test.yaml", R"(
access: {rate: 50Mbit, delay: 5ms, up: {rate: 5Mbit}, down: {queue: {aqm: dualpi2}}}
changes: [{at: 1s, access: {down: {rate: 10Mbit}}}]
flows: [{kind: download}])");
    EXPECT_EQ(plan.initial.access.up.rate, megabits(5));
    EXPECT_EQ(plan.initial.access.up.queue.aqm.name(), "fifo");
    const emulated::link_settings& later = plan.changes.at(0).to.access.down;
    EXPECT_EQ(later.rate, megabits(10));
    EXPECT_EQ(later.delay, 5ms);
    EXPECT_EQ(later.queue.signal, aqm::signal::l4s);
}

TEST(simulator, the_built_in_scenario_fills_its_line_and_learns_every_mark) {
    const outcome found = run_text(std::string(built_in_scenario()));
    EXPECT_GT(found.bottleneck("lan").link_use, 0.9);
    EXPECT_EQ(found.flow("pages").client.completed, 14);
    const flow_outcome& download = found.flow("download");
    EXPECT_EQ(download.legs.at(0).feedback, ecn::mode::accecn);
    EXPECT_EQ(download.legs.at(1).feedback, ecn::mode::classic);
    EXPECT_GT(download.legs[0].down.made.ce_packets, 100);
    EXPECT_EQ(download.legs[0].down.made, download.legs[0].down.learnt);
    EXPECT_THAT(to_text(found), HasSubstr("Every byte arrived intact"));
    EXPECT_THAT(to_html(found), HasSubstr("<svg"));
}

TEST(simulator, one_seed_gives_one_run) {
    const std::string yaml = R"(
appliance: {workers: 3}
access: {rate: 20Mbit, delay: 2ms, jitter: 1ms, loss: 2%, reorder: 2%}
flows: [{kind: both, bytes: 200KB, connections: 4}]
)";
    const std::string first = to_json(run_text(yaml), true);
    EXPECT_EQ(first, to_json(run_text(yaml), true));
    outcome other = run_text(yaml + "seed: 2");
    other.seed = 1;
    EXPECT_NE(first, to_json(other, true));
}

TEST(simulator, rates_leave_out_the_warm_up_and_follow_changes) {
    const outcome found = run_text(R"(
duration: 4s
warm_up: 2s
access: {rate: 20Mbit, delay: 2ms, queue: {buffer: 20ms}}
changes: [{at: 1s, access: {rate: 5Mbit}}]
flows: [{name: a, kind: upload}])");
    EXPECT_NEAR(found.flow("a").goodput_up, 5e6 * 1448 / 1514, 0.15e6);
    EXPECT_GT(found.bottleneck("access.up").link_use, 0.98);
    EXPECT_EQ(found.flow("a").samples.size(), 200);
}

TEST(simulator, a_flood_keeps_its_rate_and_its_gaps) {
    const outcome found = run_text(R"(
duration: 2s
appliance: {role: inline}
floods: [{rate: 40Mbit, burst: 50ms, gap: 150ms}, {rate: 3Mbit, direction: up}])");
    EXPECT_NEAR(found.floods.at(0).delivered_rate, 10e6, 0.3e6);
    EXPECT_NEAR(found.floods.at(1).delivered_rate, 3e6, 0.15e6);
}

TEST(simulator, flows_may_have_their_own_round_trip_and_go_unsplit) {
    const outcome found = run_text(R"(
family: ipv6
appliance: {role: inline}
access: {delay: 5ms}
flows:
  - {name: near, request: 1, response: 1, exchanges: 5}
  - {name: far, request: 1, response: 1, exchanges: 5, extra_rtt: 30ms, split: false})");
    EXPECT_NEAR(to_seconds(found.flow("near").client.exchange_time.mean()), 0.010, 1e-4);
    EXPECT_NEAR(to_seconds(found.flow("far").client.exchange_time.mean()), 0.040, 1e-4);
    EXPECT_EQ(found.flow("near").legs.size(), 2);
    EXPECT_EQ(found.flow("far").legs.size(), 1);
}

TEST(simulator, web_traffic_has_the_rate_and_the_sizes_that_were_asked_for) {
    const outcome found = run_text(R"(
duration: 4s
appliance: {}
access: {rate: 100Mbit, delay: 2ms}
flows: [{kind: web, per_second: 100, sizes: {values: [1000, 9000]}}])");
    const load::results& client = found.flows.at(0).client;
    EXPECT_NEAR(static_cast<double>(client.completed), 400, 60);
    EXPECT_NEAR(static_cast<double>(client.bytes_received) / static_cast<double>(client.completed), 5000,
                600);
    EXPECT_GE(client.transfer_time.quantile(0), 8ms);
}

TEST(simulator, says_when_a_window_limits_a_flow_and_not_when_a_proxy_passes_on_the_pace) {
    const std::string path = R"(
duration: 3s
warm_up: 1s
profiles: {small: {max_buffer: 32KiB, initial_receive_window: 32KiB}}
access: {rate: 20Mbit, delay: 20ms, queue: {aqm: fq-codel}}
flows: [{name: held, client: small}, {name: free}]
)";
    for (const char* role : {"none", "proxy"}) {
        const outcome found = run_text(path + "appliance: {role: " + role + "}\ncore: {delay: 1ms}");
        EXPECT_GT(found.flow("held").window_limited_share, 0.5) << role;
        EXPECT_FALSE(found.flow("free").was_window_limited()) << role;
        EXPECT_THAT(to_text(found), HasSubstr("held was limited by its receive window"));
    }
}

TEST(scenario_file, a_sweep_sets_any_key_and_finds_items_by_number_or_name) {
    const std::string yaml = "flows: [{bytes: 1}, {name: b, bytes: 1}]";
    const scenario plan = parse_scenario(
        "test.yaml", yaml, {{"access.down.delay", "7ms"}, {"flows[0].bytes", "5"}, {"flows.b.bytes", "6"}});
    EXPECT_EQ(plan.initial.access.down.delay, 7ms);
    EXPECT_EQ(plan.flows[0].client.talk.response, 5);
    EXPECT_EQ(plan.flows[1].client.talk.response, 6);
    for (const char* key : {"flows.c.bytes", "flows.0.bytes.x", "acces.delay", "access..delay"}) {
        EXPECT_THROW(parse_scenario("test.yaml", yaml, {{key, "1"}}), input_error) << key;
    }
}

TEST(sweep, gives_students_confidence_interval) {
    EXPECT_NEAR(report::estimate_from({1, 2, 3}).margin, 4.303 / std::sqrt(3), 1e-9);
    std::vector<double> many(15, 1);
    many.resize(30, -1);
    EXPECT_NEAR(report::estimate_from(many).margin, 2.045 / std::sqrt(29), 1e-3);
}

TEST(simulator, a_dead_link_is_a_failure) {
    const outcome found =
        simulate(parse_scenario("test.yaml", "access: {outage: true}\nflows: [{bytes: 1}]"));
    EXPECT_THAT(to_text(found),
                HasSubstr("FAILED: flow flow1, client: 1 connection closed as connect_timeout"));
}

}  // namespace
}  // namespace aceline::sim
