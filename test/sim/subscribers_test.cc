#include <gmock/gmock.h>

#include "app/sim/simulation.h"
#include "base/error.h"

namespace aceline::sim {
namespace {

const std::string small_network = R"(
duration: 3s
warm_up: 1s
access: {delay: 1ms}
core: {delay: 4ms}
profiles: {l4s: {congestion: prague}}
appliance:
  subscribers:
    topology:
      - {name: site}
      - {name: mast, parent: site, down: 12Mbit}
    circuits:
      - {id: a, parent: mast, addresses: [198.19.0.0/29, "2001:db8:a::/56"], down: 8Mbit, up: 2Mbit}
      - {id: b, parent: mast, addresses: [198.19.0.1, "2001:db8:b::1"], down: 8Mbit, up: 2Mbit}
      - {id: c, parent: site, addresses: 198.18.1.77, down: 4Mbit, up: 1Mbit, aqm: dualpi2/, profile: l4s}
)";

outcome run_network(const std::string& more) {
    outcome found = simulate(parse_scenario("test.yaml", small_network + more));
    EXPECT_THAT(found.problems(), testing::IsEmpty());
    return found;
}

double megabits_down(const subscriber_outcome& found) {
    return found.halves[subscribers::down].rate / 1e6;
}

TEST(simulated_subscribers, flows_get_the_plans_of_their_circuits_in_each_role_and_family) {
    for (const char* variant : {"  role: proxy\nfamily: ipv6\n", "  role: inline\n"}) {
        const outcome found = run_network(std::string(variant) + R"(
flows: [{circuit: a, connections: 3}, {circuit: a, extra_rtt: 4ms}, {name: lone, circuit: b}])");
        EXPECT_NEAR(megabits_down(found.subscribers->node("mast")), 12, 0.4) << variant;
        EXPECT_NEAR(megabits_down(found.subscribers->circuit("a")), 6, 0.3) << variant;
        const double frames_of_b = megabits_down(found.subscribers->circuit("b"));
        EXPECT_NEAR(found.flow("lone").goodput() / 1e6 / frames_of_b, 0.95, 0.04) << variant;
        EXPECT_EQ(found.subscribers->circuits.size(), 2U);
        EXPECT_THAT(to_json(found), testing::HasSubstr("\"parent\": \"mast\""));
        EXPECT_THAT(to_text(found), testing::ContainsRegex("node mast +site +down +12.00"));
    }
}

TEST(simulated_subscribers, a_circuit_has_its_own_profile_and_queue) {
    const outcome found = run_network("flows: [{name: own, circuit: c}, {name: usual, circuit: b}]");
    EXPECT_EQ(found.flow("own").legs[0].down.congestion, "prague");
    EXPECT_NE(found.flow("usual").legs[0].down.congestion, "prague");
    EXPECT_NEAR(megabits_down(found.subscribers->circuit("c")), 4, 0.3);
}

TEST(simulated_subscribers, plans_change_during_a_run_and_totals_outlive_an_upgrade) {
    const outcome found = run_network(R"(  role: inline
  upgrades: {at: 1500ms, workers: 2}
floods: [{circuit: c, rate: 5Mbit}, {circuit: a, rate: 3Mbit, direction: up}, {address: 198.19.9.9, rate: 1Mbit}]
changes: {at: 2s, circuits: {id: c, down: 2Mbit}})");
    const subscriber_outcome& changed = found.subscribers->circuit("c");
    EXPECT_NEAR(megabits_down(changed), 3, 0.2);
    EXPECT_EQ(changed.samples.front().limit[subscribers::down], megabits(4));
    EXPECT_EQ(changed.samples.back().limit[subscribers::down], megabits(2));
    EXPECT_NEAR(found.floods[1].delivered_rate, 2e6, 0.2e6);
    EXPECT_NEAR(megabits_down(found.subscribers->others), 1, 0.1);
}

TEST(simulated_subscribers, the_link_of_a_node_carries_only_what_is_below_it) {
    const outcome found = run_network(R"(  role: inline
links: [{node: mast, rate: 20Mbit, mark: {every: 500}}, {node: site, delay: 3ms}]
flows: [{name: below, circuit: a}]
floods: [{circuit: c, rate: 3Mbit}]
changes: {at: 500ms, links: {node: mast, down: {rate: 2Mbit}}})");
    EXPECT_GT(found.bottleneck("node.mast.down").link_use, 0.8);
    EXPECT_LT(found.flow("below").goodput(), 2e6);
    EXPECT_GT(found.flow("below").legs[0].down.made.ce_packets, 0U);
    EXPECT_NEAR(found.floods[0].delivered_rate, 3e6, 0.2e6);
    EXPECT_GE(found.subscribers->circuit("a").rtt, 8ms);
}

TEST(simulated_subscribers, mistakes_are_named) {
    const std::pair<std::string, std::string> cases[] = {
        {"flows: {circuit: d}", "flows[0].circuit: there is no circuit 'd'"},
        {"flows: {circuit: c}\nfamily: ipv6", "flows[0].circuit: has no free address"},
        {"flows: [{circuit: b}, {circuit: b, extra_rtt: 1ms}]", "flows[1].circuit: has no free address"},
        {"flows: {address: 198.18.1.2}", "flows[0].address: cannot be a client's"},
        {"flows: {address: 198.19.9.9}", "nothing limits this endless flow"},
        {"flows: {circuit: a}\nlinks: {node: hill}", "links[0].node: there is no node 'hill'"},
        {"flows: {circuit: a}\nchanges: {at: 1s, links: {node: mast}}", "there is no entry in `links`"},
        {"flows: {circuit: a}\nchanges: {at: 1s, nodes: {name: site, least_up: 1Mbit}}", "needs a greatest"},
    };
    for (const auto& each : cases) {
        EXPECT_THAT([&] { parse_scenario("test.yaml", small_network + each.first); },
                    testing::ThrowsMessage<input_error>(testing::HasSubstr(each.second)));
    }
}

}  // namespace
}  // namespace aceline::sim
