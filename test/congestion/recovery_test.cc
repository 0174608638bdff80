// A sender keeps the link busy, and does not flood it, when the rate changes.
#include "base/random.h"
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

TEST(rate_fall, a_standing_ece_does_not_stall_recovery) {
    const outcome found = run_well(R"(
duration: 25s
warm_up: 5s
profiles: {old: {feedback: classic, congestion: cubic}}
appliance: {role: proxy, client: old}
access: {delay: 40ms, down: {rate: 50Mbit, queue: {aqm: fq-codel}}}
core: {delay: 1ms}
flows: [{client: old}]
changes: [{at: 5s, access: {down: {rate: 2Mbit}}}])");
    EXPECT_GT(found.bottleneck("access.down").link_use, 0.85);
}

TEST(rate_fall, lost_retransmissions_reduce_the_window_again) {
    const outcome found = run_well(R"(
duration: 25s
warm_up: 5s
profiles: {plain: {feedback: "off"}}
access: {delay: 40ms, down: {rate: 50Mbit, queue: {aqm: fq-codel}}}
flows: [{client: plain, server: plain}]
changes: [{at: 5s, access: {down: {rate: 1Mbit}}}])");
    EXPECT_LT(found.bottleneck("access.down").drops, 3000);
}

// After a random change of rate at 4 s, for each control, kind of feedback and queue.
TEST(any_change_of_rate, leaves_the_link_used_and_not_flooded) {
    constexpr std::array controls{"auto", "bbr", "cubic", "prague"};
    constexpr std::array feedbacks{"off", "classic", "accecn"};
    constexpr std::array queues{"aqm: fifo, buffer: 100ms", "aqm: fq-codel", "aqm: pie", "aqm: dualpi2"};
    constexpr std::array rates{1, 3, 8, 20};
    random_source random(1);
    for (size_t trial = 0; trial < 32; ++trial) {
        const std::string_view control = controls[trial % controls.size()];
        const size_t before = random.below(rates.size());
        const int after = rates[(before + 1 + random.below(rates.size() - 1)) % rates.size()];
        const duration rtt = 10ms + 2ms * static_cast<int64_t>(random.below(26));
        // A window that grows by CUBIC's curve takes seconds whatever the round trip, and so does BBR's
        // probing.
        const duration allowed = control == "auto" ? 2s + 40 * rtt : 6s + 100 * rtt;
        const bool ours = random.chance(0.3);
        const std::string queue = queues[random.below(queues.size())];
        const std::string yaml = fmt::format(
            R"(
duration: {}ms
sample_interval: 500ms
profiles: {{leg: {{congestion: {}, feedback: "{}"}}}}
appliance: {{client: leg{}}}
access: {{delay: {}ms{}}}
core: {{delay: 1ms}}
flows: [{{client: leg}}]
changes: [{{at: 4s, {}}}])",
            (4s + allowed + 3s) / 1ms, control, feedbacks[random.below(feedbacks.size())],
            ours ? fmt::format(", lan: {{egress: {{rate: {}Mbit, {}}}}}", rates[before], queue) : "",
            rtt / 2ms,
            ours ? "" : fmt::format(", down: {{rate: {}Mbit, queue: {{{}}}}}", rates[before], queue),
            fmt::format("{}: {{rate: {}Mbit}}}}", ours ? "lan: {egress" : "access: {down", after));
        const outcome found = run_well(yaml);
        const bottleneck_outcome& link = found.bottleneck(ours ? "lan" : "access.down");
        const auto first = static_cast<size_t>((4s + allowed) / 500ms);
        double use = 0;
        for (size_t sample = first; sample < first + 5; ++sample) {
            use += link.samples.at(sample).link_use / 5;
        }
        EXPECT_GT(use, 0.8) << yaml;
        const uint64_t sent = link.packets + link.drops;
        EXPECT_LT(static_cast<double>(sent), 1.25 * static_cast<double>(link.packets)) << yaml;
    }
}

}  // namespace
}  // namespace aceline::sim
