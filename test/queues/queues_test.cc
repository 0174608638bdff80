// Whole connections through the egress stage, in the simulator.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include "test/queues/targets.h"

namespace aceline::queues {
namespace {

// One download on a 20 Mbit/s, 20 ms path. `receiver` is the profile of the client.
sim::outcome download(std::string_view sender, std::string_view receiver, std::string_view queue) {
    const sim::outcome found =
        sim::simulate(sim::parse_scenario("test", fmt::format(R"(
duration: 12s
warm_up: 4s
profiles: {{sender: {{{}}}, receiver: {{{}}}}}
access: {{delay: 10ms, down: {{rate: 20Mbit, queue: {{{}}}}}}}
flows: [{{client: receiver, server: sender}}])",
                                                              sender, receiver, queue)));
    EXPECT_EQ(found.problems(), std::vector<std::string>{});
    return found;
}

TEST(targets, are_met_at_100_mbit_and_20_ms) {
    for (const target& wanted : all_targets()) {
        // CUBIC's sawtooth beside Prague needs longer to average out.
        const duration span = wanted.scenario == "prague-beside-cubic" ? 15s : 5s;
        const verdict result = measure(wanted, {}, span, span);
        EXPECT_EQ(result.misses, std::vector<std::string>{}) << wanted.scenario << ": " << result.remark;
    }
}

TEST(sce, steers_every_control_over_both_kinds_of_feedback) {
    for (const char* control : {"reno", "cubic", "dctcp"}) {
        for (const char* feedback : {"accecn", "classic"}) {
            const std::string profile =
                fmt::format("congestion: {}, feedback: {}, sce: true", control, feedback);
            const sim::outcome found = download(profile, profile, "aqm: fq-codel, signal: sce");
            const sim::bottleneck_outcome& queue = found.bottleneck("access.down");
            EXPECT_GT(queue.link_use, 0.97) << profile;
            EXPECT_GT(queue.sce_marks, 0) << profile;
            EXPECT_EQ(queue.ce_marks + queue.drops, 0) << profile;
        }
    }
}

TEST(sce, comes_in_place_of_ce_in_every_discipline_that_has_it) {
    for (const char* name : {"codel", "pie", "red", "two-queue"}) {
        const sim::outcome found =
            download("sce: true", "sce: true", fmt::format("aqm: {}, signal: sce", name));
        const sim::bottleneck_outcome& queue = found.bottleneck("access.down");
        EXPECT_GT(queue.link_use, 0.97) << name;
        EXPECT_GT(queue.sce_marks, 20 * queue.ce_marks) << name;
    }
}

TEST(dctcp, fills_the_link_under_a_step_with_its_own_echo_and_with_accecn) {
    for (const char* feedback : {"classic", "accecn"}) {
        const std::string profile = fmt::format("congestion: dctcp, feedback: {}", feedback);
        const sim::outcome found = download(profile, profile, "aqm: step, target: 4ms");
        EXPECT_GT(found.bottleneck("access.down").link_use, 0.97) << feedback;
        EXPECT_LT(found.bottleneck("access.down").delay.quantile(0.99), 8ms) << feedback;
    }
}

TEST(abe, uses_more_of_a_link_with_a_short_queue) {
    const auto link_use = [](const char* sender) {
        return download(sender, "", "aqm: step, target: 2ms").bottleneck("access.down").link_use;
    };
    EXPECT_GT(link_use("congestion: reno, abe: true"), link_use("congestion: reno") + 0.08);
}

TEST(classic_aqms, hold_cubic_near_their_targets_by_marks_or_by_drops) {
    for (const auto& [name, most] :
         {std::pair{"codel", 7ms}, {"pie", 20ms}, {"red", 12ms}, {"dualpi2", 20ms}}) {
        for (const bool ecn : {true, false}) {
            const sim::outcome found = download("", ecn ? "" : "feedback: off", fmt::format("aqm: {}", name));
            const sim::bottleneck_outcome& queue = found.bottleneck("access.down");
            EXPECT_GT(queue.link_use, 0.9) << name << ecn;
            EXPECT_LT(queue.delay.mean(), most) << name << ecn;
            EXPECT_EQ(queue.drops == 0, ecn) << name;
        }
    }
}

TEST(prague, sends_ect1_only_on_a_leg_with_accecn) {
    for (const std::string_view client : {"off", "classic", "accecn"}) {
        for (const std::string_view server : {"off", "classic", "accecn"}) {
            const sim::outcome found =
                sim::simulate(sim::parse_scenario("test", fmt::format(R"(
profiles:
  l4s: {{congestion: prague, ecn_plus_plus: true}}
  client: {{feedback: {}}}
  server: {{feedback: {}}}
appliance: {{client: l4s, server: l4s}}
access: {{delay: 1ms}}
core: {{delay: 1ms}}
flows: [{{kind: both, bytes: 100KB, client: client, server: server}}])",
                                                                      client, server)));
            ASSERT_EQ(found.problems(), std::vector<std::string>{});
            const auto& legs = found.flows.front().legs;
            for (const auto& [peer, ours] : {std::pair{client, legs.at(0).down}, {server, legs.at(1).up}}) {
                SCOPED_TRACE(fmt::format("client {}, server {}, this leg {}", client, server, peer));
                EXPECT_EQ(ours.made.ect1_bytes > 0, peer == "accecn");
                EXPECT_EQ(ours.made.ect0_bytes > 0, peer == "classic");
                EXPECT_EQ(ours.congestion, peer == "accecn" ? "prague" : "auto");
            }
        }
    }
}

TEST(prague, drains_the_queue_after_a_fall_in_rate_and_takes_the_rate_back) {
    const sim::outcome found = sim::simulate(scenario_named("rate-fall"));
    const auto at = [&](duration when) {
        return found.bottleneck("lan").samples.at(when / found.sample_interval);
    };
    EXPECT_LT(found.bottleneck("lan").delay.quantile(1), 30ms);
    EXPECT_LT(at(8s).mean_delay, 5ms);
    EXPECT_GT(at(14s).link_use, 0.9);
}

TEST(scenarios, show_what_the_manual_says_of_them) {
    const sim::outcome split = sim::simulate(scenario_named("split-gain"));
    EXPECT_GT(split.flow("split").goodput(), 10 * split.flow("bridged").goodput());
    const sim::outcome classic = sim::simulate(scenario_named("prague-in-classic-queue"));
    EXPECT_LT(classic.flows.front().goodput(), 3 * classic.flow("cubic").goodput());
    const sim::outcome bursty = sim::simulate(scenario_named("bursty-cross-traffic"));
    EXPECT_GT(bursty.flows.front().goodput(), 70e6);
    EXPECT_EQ(bursty.problems(), std::vector<std::string>{});
}

}  // namespace
}  // namespace aceline::queues
