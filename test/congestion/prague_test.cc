// Prague as RFC 9331 section 4.3 requires it.
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

outcome prague_beside_cubic(std::string_view queue) {
    return run_well(fmt::format(R"(
duration: 25s
warm_up: 8s
profiles: {{l4s: {{congestion: prague}}}}
appliance: {{role: inline, client: l4s}}
access: {{delay: 10ms, down: {{rate: 20Mbit, queue: {{{}}}}}}}
core: {{delay: 50us}}
flows: [{{name: prague, client: l4s}}, {{name: cubic, split: false}}])",
                                queue));
}

TEST(prague, leaves_cubic_a_quarter_of_a_classic_queue) {
    for (const char* queue : {"aqm: codel", "aqm: pie", "aqm: red"}) {
        const outcome found = prague_beside_cubic(queue);
        EXPECT_GT(3 * found.flow("cubic").goodput(), found.flow("prague").goodput()) << queue;
        EXPECT_GT(3 * found.flow("prague").goodput(), found.flow("cubic").goodput()) << queue;
        EXPECT_GE(tcp_count(found, "classic_queues"), 1) << queue;
    }
}

TEST(prague, raises_no_alarm_in_an_l4s_queue) {
    for (const char* queue : {"aqm: dualpi2", "aqm: fq-codel, signal: l4s"}) {
        EXPECT_EQ(tcp_count(prague_beside_cubic(queue), "classic_queues"), 0) << queue;
    }
}

TEST(prague, keeps_its_window_when_it_falls_back) {
    const outcome found = run_well(R"(
duration: 7s
sample_interval: 40ms
profiles: {l4s: {congestion: prague}}
access: {delay: 20ms, down: {rate: 20Mbit, queue: {aqm: dualpi2}}}
flows: [{client: l4s, server: l4s}]
changes: [{at: 5s, access: {up: {middlebox: {zero_ace: true}}}}])");
    EXPECT_EQ(found.flows.front().legs.front().down.congestion, "cubic");
    for (const bottleneck_sample& sample :
         std::span(found.bottleneck("access.down").samples).subspan(125, 45)) {
        EXPECT_LT(sample.p99_delay, 40ms);
    }
}

// The path holds eight segments, so twenty windows of two would queue 40 ms.
TEST(prague, goes_below_two_segments_to_keep_the_queue_short) {
    const outcome found = run_well(R"(
duration: 12s
warm_up: 6s
profiles: {l4s: {congestion: prague}}
access: {delay: 5ms, down: {rate: 10Mbit, queue: {aqm: step, target: 2ms}}}
flows: [{client: l4s, server: l4s, connections: 20}])");
    EXPECT_LT(found.bottleneck("access.down").delay.mean(), 8ms);
    EXPECT_GT(found.bottleneck("access.down").link_use, 0.8);
}

TEST(prague, holds_its_ground_beside_cubic_with_a_window_near_two_segments) {
    const outcome found = run_well(R"(
duration: 20s
warm_up: 5s
profiles: {l4s: {congestion: prague}}
appliance: {role: inline, client: l4s, lan: {egress: {rate: 10Mbit, aqm: dualpi2}}}
access: {delay: 2.5ms}
core: {delay: 50us}
flows: [{name: prague, client: l4s}, {name: cubic, split: false}])");
    EXPECT_GT(found.flow("prague").goodput(), 0.4 * found.flow("cubic").goodput());
}

}  // namespace
}  // namespace aceline::sim
