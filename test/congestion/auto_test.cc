// `auto` and `bbr` on whole paths. scripts/compare-split runs the full grid; these are other, smaller points.
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

constexpr double payload_of_a_megabit = 1e6 * 1448 / 1514;

// An inline appliance with default profiles, 10 ms from the servers.
outcome through_inline(std::string_view egress, std::string_view access, std::string_view flows,
                       std::string_view more = "duration: 12s\nwarm_up: 4s") {
    return run_well(fmt::format(R"(
profiles: {{bbr: {{congestion: bbr}}}}
appliance: {{role: inline, lan: {{egress: {{{}}}}}}}
access: {{{}}}
core: {{delay: 5ms, rate: 1Gbit}}
flows: [{}]
{})",
                                egress, access, flows, more));
}

double lost_share(const flow_outcome& flow) {
    const auto resent = static_cast<double>(flow.legs.front().down.retransmissions);
    return resent / (resent + static_cast<double>(flow.client.bytes_received) / 1448);
}

TEST(auto_control, is_for_proxy_legs_and_means_cubic_elsewhere) {
    for (const std::string_view keys : {"", "abe: true", "sce: true"}) {
        const outcome found = run_well(fmt::format(
            "profiles: {{leg: {{{}}}}}\nappliance: {{client: leg}}\nflows: [{{bytes: 10KB}}]", keys));
        const std::vector<leg_outcome>& legs = found.flows.front().legs;
        EXPECT_EQ(legs.at(0).down.congestion, keys.empty() ? "auto" : "cubic");
        EXPECT_EQ(legs.at(1).up.congestion, "auto");
        EXPECT_EQ(legs.at(0).up.congestion, "cubic");
        EXPECT_EQ(legs.at(1).down.congestion, "cubic");
    }
}

TEST(auto_control, fills_our_own_shaper_through_random_loss_with_almost_no_queue) {
    for (const char* aqm : {"fq-codel", "fifo", "dualpi2"}) {
        const outcome found =
            through_inline(fmt::format("rate: 20Mbit, aqm: {}", aqm), "delay: 40ms, down: {loss: 1%}", "{}");
        EXPECT_GT(found.flows.front().goodput(), 0.95 * 20 * payload_of_a_megabit) << aqm;
        EXPECT_LT(found.bottleneck("lan").delay.quantile(0.99), 4ms) << aqm;
        EXPECT_EQ(found.bottleneck("lan").drops + found.bottleneck("lan").ce_marks, 0) << aqm;
    }
}

TEST(auto_control, takes_its_subscribers_rate_with_no_slow_start) {
    const outcome found = through_inline("subscribers: [{prefix: 0.0.0.0/0, rate: 10Mbit}]", "delay: 25ms",
                                         "{bytes: 60KB}", "");
    // Two round trips of 60 ms, one more of 10 for each of the server's two further flights, and 50 ms to
    // send.
    EXPECT_LT(found.flows.front().client.mean_transfer(), 190ms);
}

TEST(auto_control, does_not_take_the_queue_of_its_initial_window_for_the_path) {
    const auto time = [](const char* flow) {
        return through_inline("", "delay: 2ms, down: {rate: 4Mbit, queue: {aqm: fifo, buffer: 30ms}}", flow,
                              "")
            .flows.front()
            .client.mean_transfer();
    };
    EXPECT_LE(time("{bytes: 700KB}"), time("{bytes: 700KB, server: bbr, split: false}"));
}

TEST(auto_control, is_as_fast_as_bridged_bbr_beyond_a_lossy_link_and_keeps_the_queue_short) {
    for (const char* impairment : {"loss: 0%", "loss: 0.5%", "loss: 4%", "loss: 1%, loss_burst: 4"}) {
        const std::string access = fmt::format("delay: 30ms, down: {{rate: 12Mbit, {}}}", impairment);
        const outcome split = through_inline("", access, "{}");
        const outcome bridged = through_inline("", access, "{server: bbr, split: false}");
        EXPECT_GT(split.flows.front().goodput(), 0.95 * bridged.flows.front().goodput()) << impairment;
        EXPECT_GT(split.flows.front().goodput(), 0.85 * 12 * payload_of_a_megabit) << impairment;
        EXPECT_LT(split.bottleneck("access.down").delay.mean(), 15ms) << impairment;
    }
}

TEST(auto_control, does_not_take_jitter_or_an_early_packet_for_a_queue) {
    for (const char* path : {"delay: 20ms, jitter: 10ms", "delay: 1ms, reorder: 99%, reorder_delay: 25ms"}) {
        const std::string access = fmt::format("{}, down: {{rate: 12Mbit, loss: 1%}}", path);
        EXPECT_GT(through_inline("", access, "{}").flows.front().goodput(),
                  0.95 * through_inline("", access, "{server: bbr, split: false}").flows.front().goodput())
            << path;
    }
}

// As with netem's `reorder`, one packet in a hundred skips the delay. It may be the first to be acknowledged.
TEST(auto_control, does_not_take_an_early_first_packet_for_the_path) {
    const outcome found =
        through_inline("rate: 20Mbit", "delay: 100us, loss: 1%, reorder: 99%, reorder_delay: 25ms",
                       "{bytes: 500KB, total: 20}", "seed: 2");
    EXPECT_LT(found.flows.front().client.mean_transfer(), 650ms);
}

TEST(auto_control, learns_that_heavy_loss_is_the_links_own) {
    const outcome found = through_inline("", "delay: 50ms, down: {rate: 12Mbit, loss: 8%}", "{}");
    EXPECT_GT(found.flows.front().goodput(), 0.85 * 12 * payload_of_a_megabit);
}

TEST(auto_control, does_not_take_the_delayed_acks_of_a_slow_flow_for_a_queue) {
    for (const char* seed : {"1", "2", "3"}) {
        const outcome found =
            through_inline("rate: 2Mbit", "delay: 10ms, down: {rate: 1Mbit, loss: 2%, queue: {buffer: 50ms}}",
                           "{}", fmt::format("duration: 30s\nwarm_up: 6s\nseed: {}", seed));
        EXPECT_GT(found.flows.front().goodput(), 0.88 * payload_of_a_megabit) << seed;
    }
}

TEST(auto_control, finds_out_that_the_link_behind_is_slower_than_its_port) {
    for (const char* delay : {"2ms", "20ms"}) {
        const outcome found = through_inline(
            "rate: 30Mbit", fmt::format("delay: {}, down: {{rate: 31Mbit, queue: {{buffer: 1s}}}}", delay),
            "{}", "duration: 8s\nwarm_up: 4s\nchanges: [{at: 3s, access: {down: {rate: 8Mbit}}}]");
        EXPECT_LT(found.bottleneck("access.down").delay.quantile(0.99), 15ms) << delay;
        EXPECT_GT(found.bottleneck("access.down").link_use, 0.95) << delay;
    }
}

TEST(auto_control, shares_with_cubic_in_our_port_and_beyond_it) {
    for (const char* queue : {"aqm: fifo, buffer: 40ms", "aqm: codel", "aqm: codel, ecn: false"}) {
        for (const bool ours : {true, false}) {
            const outcome found = through_inline(
                ours ? fmt::format("rate: 10Mbit, {}", queue) : "",
                ours ? "delay: 15ms"
                     : fmt::format("delay: 15ms, down: {{rate: 10Mbit, queue: {{{}}}}}", queue),
                "{name: split}, {name: cubic, split: false}", "duration: 25s\nwarm_up: 5s");
            const double ratio = found.flow("split").goodput() / found.flow("cubic").goodput();
            EXPECT_THAT(ratio, testing::AllOf(testing::Gt(1.0 / 3), testing::Lt(3.0))) << queue << ours;
        }
    }
}

TEST(auto_control, causes_little_loss_in_a_shallow_buffer_or_a_policer) {
    for (const char* link :
         {"rate: 10Mbit, queue: {buffer: 2ms}", "police: 10Mbit", "police: 10Mbit, police_burst: 5ms"}) {
        for (const char* egress : {"", "rate: 100Mbit"}) {
            const outcome found =
                through_inline(egress, fmt::format("delay: 20ms, down: {{{}}}", link), "{}", "duration: 20s");
            EXPECT_EQ(tcp_count(found, "undone_reductions"), 0) << link << egress;
            EXPECT_LT(lost_share(found.flows.front()), 0.02) << link << egress;
            EXPECT_GT(found.flows.front().goodput(), 0.85 * 10 * payload_of_a_megabit) << link << egress;
        }
    }
}

TEST(auto_control, answers_marks_in_proportion_only_when_it_has_their_count) {
    const auto goodput = [](const char* feedback, const char* share) {
        return run_well(fmt::format(R"(
duration: 8s
warm_up: 4s
profiles: {{peer: {{feedback: {}}}}}
appliance: {{role: proxy}}
access: {{delay: 10ms, down: {{rate: 30Mbit, mark: {{probability: {}}}}}}}
flows: [{{client: peer}}])",
                                    feedback, share))
            .flows.front()
            .goodput();
    };
    const double counted = goodput("accecn", "2%");
    EXPECT_GT(counted, 1.5 * goodput("classic", "2%"));
    EXPECT_GT(counted, 3 * goodput("accecn", "30%"));
}

TEST(bbr, fills_a_deep_buffer_link_with_little_queue_and_shrugs_off_some_loss) {
    for (const char* loss : {"0%", "0.5%"}) {
        const outcome found =
            through_inline("", fmt::format("delay: 15ms, down: {{rate: 20Mbit, loss: {}}}", loss),
                           "{server: bbr, split: false}", "duration: 14s\nwarm_up: 2s");
        EXPECT_GT(found.bottleneck("access.down").link_use, 0.85) << loss;
        EXPECT_LT(found.bottleneck("access.down").delay.mean(), 20ms) << loss;
    }
}

}  // namespace
}  // namespace aceline::sim
