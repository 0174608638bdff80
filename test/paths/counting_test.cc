// How exactly marks are counted where ACKs are bunched, lost or thinned, and that delay alone is no fault.
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

// The marks learnt as a share of those made, over four downloads that have only the ACE field.
double share_learnt_from_ace(std::string_view mark, std::string_view ack_path) {
    const outcome found = run_well(fmt::format(R"(
sample_interval: 1h
profiles: {{default: {{accecn_option: false, congestion: dctcp}}}}
access: {{delay: 10ms, down: {{rate: 100Mbit, mark: {{{}}}}}, up: {{{}}}}}
flows: [{{request: 100, response: 4MB, exchanges: 1, total: 4}}])",
                                               mark, ack_path));
    const direction_outcome& down = found.flows.at(0).legs.at(0).down;
    return static_cast<double>(down.learnt.ce_packets) / static_cast<double>(down.made.ce_packets);
}

constexpr std::array poor_ack_paths{"ack_loss: 50%", "ack_thinning: 4, ack_hold: 10ms",
                                    "ack_thinning: 16, ack_hold: 10ms"};

TEST(ace_alone, counts_random_marks_within_a_quarter) {
    for (const char* ack_path : poor_ack_paths) {
        EXPECT_NEAR(share_learnt_from_ace("probability: 2%", ack_path), 1, 0.25) << ack_path;
    }
}

TEST(ace_alone, counts_runs_of_ten_with_little_excess_and_less_shortfall) {
    for (const char* ack_path : poor_ack_paths) {
        EXPECT_THAT(share_learnt_from_ace("probability: 0.2%, burst: 10", ack_path),
                    testing::AllOf(testing::Ge(0.9), testing::Le(1.5)))
            << ack_path;
    }
}

TEST(ace_alone, answers_a_sudden_run_of_marks_within_a_round_trip) {
    for (const char* ack_path : poor_ack_paths) {
        const outcome found = run_well(fmt::format(R"(
duration: 1300ms
sample_interval: 10ms
profiles: {{default: {{accecn_option: false, congestion: reno, max_buffer: 128KiB}}}}
access: {{delay: 20ms, down: {{rate: 100Mbit}}, up: {{{}}}}}
changes: [{{at: 1s, access: {{down: {{mark: {{every: 1}}}}}}}}]
flows: [{{kind: download}}])",
                                                   ack_path));
        const std::vector<flow_sample>& samples = found.flows.at(0).samples;
        // A window-limited sender may be silent for most of a round trip of up to 50 ms before its first
        // mark.
        EXPECT_LT(samples.at(107).congestion_window, 0.6 * samples.at(99).congestion_window) << ack_path;
    }
}

TEST(marked_acks, that_arrive_in_bursts_are_all_learnt) {
    const outcome found = run_well(R"(
profiles: {default: {ecn_plus_plus: true}}
access: {delay: 2ms, down: {rate: 2Gbit}, up: {jitter: 1ms, mark: {probability: 10%, data_only: false}}}
flows: [{request: 100, response: 1MB, exchanges: 20}])");
    const leg_outcome& leg = found.flows.at(0).legs.at(0);
    EXPECT_GT(leg.up.made.ce_packets, 100);
    EXPECT_NEAR(static_cast<double>(leg.up.learnt.ce_packets), static_cast<double>(leg.up.made.ce_packets),
                2);
    EXPECT_THAT(leg.fallbacks, testing::IsEmpty());
}

// The option is withheld, and frames arrive in bursts that would be coalesced.
TEST(acks_without_the_option, never_cover_eight_segments) {
    std::optional<seq32> last;
    uint32_t longest = 0;
    run_well(R"(
poll_interval: 2ms
profiles: {default: {accecn_option: false}}
access: {delay: 2ms, rate: 1Gbit}
flows: [{kind: upload, bytes: 2MB}])",
             [&](topology& net) {
                 net.access().backward.watch_sent([&](const emulated::frame& ack) {
                     longest = std::max(longest, ack.tcp->ack.since(last.value_or(ack.tcp->ack)));
                     last = ack.tcp->ack;
                 });
             });
    EXPECT_THAT(longest, testing::AllOf(testing::Ge(7 * 1400), testing::Le(7 * 1460 + 1)));
}

}  // namespace
}  // namespace aceline::sim
