// Paths and peers that have broken other stacks.
#include <ctime>
#include <set>

#include "tcp/stack.h"
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

using emulated::fate;
using emulated::frame;

// Sends 60,000 one-byte segments on the first flow, whose server never gets them, beside a healthy download.
// They start at `first` and are `stride` apart.
void expect_tiny_segments_to_do_no_harm(uint32_t first, uint32_t stride) {
    const std::string yaml = R"(
duration: 3s
appliance: {role: proxy}
access: {delay: 2ms, down: {rate: 1Gbit}}
core: {delay: 2ms, down: {rate: 20Mbit, queue: {buffer: 10ms}}}
flows: [{name: tiny, kind: idle}, {name: healthy, kind: download}])";
    const double undisturbed = run_well(yaml).flow("healthy").goodput();

    std::optional<std::pair<emulated::addressing, wire::tcp_header>> last_sent;
    uint32_t buffers_before = 0;
    uint32_t buffers_after = 0;
    size_t memory_after = 0;
    const outcome found = simulate(parse_scenario("test.yaml", yaml), [&](topology& net) {
        net.access().forward.watch_sent([&](const frame& sent) {
            if (sent.is_pure_ack() && sent.tcp->destination_port == topology::first_port && !last_sent) {
                last_sent = {{sent.ethernet, *sent.ip}, *sent.tcp};
            }
        });
        // The real client must not hear of bytes that it never sent.
        net.access().backward.filter([](const frame& sent) {
            return sent.is_pure_ack() && sent.tcp->source_port == topology::first_port ? fate::drop
                                                                                       : fate::pass;
        });
        net.core().forward.filter(
            [](const frame& sent) { return sent.has_data() ? fate::drop : fate::pass; });
        net.network().after(1s, [&] { buffers_before = net.network().buffers_in_use(); });
        for (uint32_t batch = 0; batch < 600; ++batch) {
            net.network().after(1s + batch * 1ms, [&, batch] {
                for (uint32_t offset = batch * 100; offset < (batch + 1) * 100; offset += stride) {
                    wire::tcp_header header = last_sent.value().second;
                    header.seq += first + offset;
                    net.access().forward.inject(
                        make_tcp_frame(last_sent->first, header, std::array<uint8_t, 1>{}));
                }
            });
        }
        net.network().after(1610ms, [&] {
            buffers_after = net.network().buffers_in_use();
            memory_after = net.appliance()->worker().tcp().memory().bytes_in_use();
        });
    });
    // One buffer for each segment would be 30,000 or more, and 70 MB.
    EXPECT_LT(buffers_after, buffers_before + 2000);
    EXPECT_LT(memory_after, 1'000'000);
    EXPECT_GT(found.flow("healthy").goodput(), 0.97 * undisturbed);
    EXPECT_TRUE(found.flow("healthy").succeeded());
    EXPECT_EQ(found.leaked_buffers, 0);
}

TEST(one_byte_segments, in_order_hold_little_memory) {
    expect_tiny_segments_to_do_no_harm(0, 1);
}

TEST(one_byte_segments, behind_a_hole_hold_little_memory) {
    expect_tiny_segments_to_do_no_harm(1, 1);
}

TEST(one_byte_segments, each_behind_its_own_hole_hold_little_memory) {
    expect_tiny_segments_to_do_no_harm(1, 2);
}

struct recovery {
    duration took{};
    double cpu_seconds = 0;
    uint64_t retransmissions = 0;
};

// In slow start the flight is about as large as all that went before it.
recovery lose_every_other_segment_of(uint32_t flight) {
    const std::string yaml = fmt::format("access: {{delay: 50ms}}\nflows: [{{kind: upload, bytes: {}}}]",
                                         uint64_t{flight} * 1448 * 3);
    recovery found;
    uint32_t count = 0;
    std::optional<seq32> newest;
    seq32 last_lost;
    duration first_loss{};
    std::clock_t cpu_at_first_loss = 0;
    const outcome result = run_well(yaml, [&](topology& net) {
        net.access().forward.filter([&](const frame& sent) {
            if (!sent.has_data() || (newest && !sent.tcp->seq.after(*newest))) {
                return fate::pass;
            }
            newest = sent.tcp->seq;
            if (++count == flight) {
                first_loss = net.network().elapsed();
                cpu_at_first_loss = std::clock();
            }
            const bool lose = count >= flight && count < 2 * flight && count % 2 == 0;
            last_lost = lose ? sent.tcp->seq : last_lost;
            return lose ? fate::drop : fate::pass;
        });
        net.access().backward.watch_delivered([&](const frame& ack) {
            if (count >= 2 * flight && found.took == 0s && ack.tcp->ack.after(last_lost)) {
                found.took = net.network().elapsed() - first_loss;
                found.cpu_seconds = static_cast<double>(std::clock() - cpu_at_first_loss) / CLOCKS_PER_SEC;
            }
        });
    });
    found.retransmissions = result.flows.at(0).retransmissions();
    return found;
}

TEST(every_other_segment_lost, is_repaired_in_a_few_round_trips_with_linear_work) {
    const recovery small = lose_every_other_segment_of(3000);
    EXPECT_GT(small.took, 100ms);
    EXPECT_LT(small.took, 600ms);
    EXPECT_NEAR(static_cast<double>(small.retransmissions), 1500, 50);
    // Eight times the flight: linear work takes 8 times the CPU time, and quadratic work 64.
    EXPECT_LT(lose_every_other_segment_of(24'000).cpu_seconds, 30 * small.cpu_seconds);
}

// As netem reorders: one packet in a hundred skips the delay.
TEST(early_packets, are_not_taken_for_the_loss_of_those_they_overtake) {
    const outcome found = run_well(R"(
access: {delay: 10us, reorder: 99%, reorder_delay: 25ms, rate: 20Mbit}
flows: [{request: 10, response: 4MB, exchanges: 1, total: 5}])");
    EXPECT_LT(found.flows.at(0).retransmissions(), 500) << "of 13,800 segments, none of which is lost";
}

TEST(long_fat_path, of_a_gigabit_and_100_ms_fills) {
    const outcome found = run_well(R"(
duration: 6s
warm_up: 3s
poll_interval: 200us
appliance: {role: proxy}
access: {rate: 1Gbit, delay: 50ms, queue: {buffer: 100ms}}
core: {rate: 2Gbit, delay: 1ms}
flows: [{kind: download}])");
    EXPECT_GT(found.flows.at(0).goodput(), 0.9e9);
    EXPECT_GT(found.bottleneck("access.down").link_use, 0.98);
}

TEST(long_fat_path, of_100_megabits_and_600_ms_fills) {
    const outcome found = run_well(R"(
duration: 18s
warm_up: 12s
appliance: {role: proxy}
access: {rate: 100Mbit, delay: 300ms, queue: {buffer: 600ms}}
core: {rate: 200Mbit, delay: 1ms}
flows: [{kind: upload}])");
    EXPECT_GT(found.flows.at(0).goodput(), 90e6);
}

TEST(wrapping, five_gigabytes_pass_with_marks_and_with_a_loss_where_sequence_numbers_wrap) {
    std::set<uint32_t> lost;
    int sacks_across_the_wrap = 0;
    const std::string yaml = R"(
sample_interval: 1h
poll_interval: 50us
access: {port_mtu: 9000, delay: 50us, up: {mark: {every: 20000, burst: 400}}}
core: {port_mtu: 9000}
profiles: {small: {max_buffer: 1MiB}}
flows: [{kind: upload, bytes: 5GB, client: small, server: small}])";
    const outcome found = run_well(yaml, [&](topology& net) {
        // Once each: the segment before the one that holds zero, and the second after that.
        net.access().forward.filter([&](const frame& sent) {
            const auto size = static_cast<uint32_t>(sent.payload().size());
            const bool at_wrap = seq32{0}.within(sent.tcp->seq + size, size) ||
                                 seq32{0}.within(sent.tcp->seq - 2 * size, size);
            return at_wrap && lost.insert(sent.tcp->seq.raw).second ? fate::drop : fate::pass;
        });
        net.access().backward.watch_sent([&](const frame& ack) {
            for (const wire::sack_block& block : ack.tcp->options.sack_blocks()) {
                sacks_across_the_wrap += block.end.raw < block.start.raw ? 1 : 0;
            }
        });
    });
    const direction_outcome& up = found.flows.at(0).legs.at(0).up;
    EXPECT_EQ(found.flows[0].server.bytes_received, 5'000'000'000);
    EXPECT_GE(lost.size(), 2);
    EXPECT_GT(sacks_across_the_wrap, 0);
    EXPECT_EQ(up.retransmissions, lost.size());
    EXPECT_GT(up.made.ce_bytes, 4U << 24);
    EXPECT_EQ(up.learnt, up.made);
}

TEST(narrow_hop, lowers_the_segment_size_of_its_leg_with_or_without_icmp) {
    for (const char* role : {"proxy", "inline"}) {
        for (const char* family : {"ipv4", "ipv6"}) {
            for (const bool icmp : {true, false}) {
                const std::string yaml = fmt::format(R"(
family: {}
appliance: {{role: {}}}
access: {{rate: 50Mbit, delay: 5ms, mtu: 1280, icmp: {}}}
flows: [{{kind: both, bytes: 1MB}}])",
                                                     family, role, icmp);
                SCOPED_TRACE(yaml);
                uint32_t longest_down = 0;
                uint32_t longest_on_core = 0;
                const outcome found = run_well(yaml, [&](topology& net) {
                    net.access().backward.watch_delivered(
                        [&](const frame& got) { longest_down = std::max(longest_down, got.ip_length()); });
                    net.core().backward.watch_delivered([&](const frame& got) {
                        longest_on_core = std::max(longest_on_core, got.ip_length());
                    });
                });
                EXPECT_GE(longest_down, icmp ? 1260 : 1000);
                EXPECT_GT(longest_on_core, 1280);
                EXPECT_LT(found.length, icmp ? 1s : 10s);
            }
        }
    }
}

TEST(full_options, never_push_a_frame_above_its_mtu) {
    for (const char* family : {"ipv4", "ipv6"}) {
        const std::string yaml = fmt::format(R"(
family: {}
appliance: {{role: proxy}}
access: {{rate: 50Mbit, delay: 5ms, loss: 3%, mark: {{probability: 2%}}}}
core: {{rate: 50Mbit, delay: 5ms, loss: 3%, mark: {{probability: 2%}}, port_mtu: 9000}}
flows: [{{kind: both, bytes: 2MB, connections: 2}}])",
                                             family);
        std::array<uint32_t, 2> longest{};
        int with_everything = 0;
        // run_well checks that no port was given a frame above its MTU.
        run_well(yaml, [&](topology& net) {
            for (const auto& [link, record] :
                 {std::pair{&net.access(), &longest[0]}, {&net.core(), &longest[1]}}) {
                for (emulated::channel* way : {&link->forward, &link->backward}) {
                    way->watch_sent([&with_everything, most = record](const frame& sent) {
                        const wire::tcp_options& options = sent.tcp->options;
                        *most = std::max(*most, sent.ip_length());
                        with_everything += sent.has_accecn_option() && options.sack_count != 0 &&
                                           options.has(wire::tcp_option::timestamps);
                    });
                }
            }
        });
        EXPECT_GT(with_everything, 0);
        EXPECT_THAT(longest[0], testing::AllOf(testing::Gt(1450), testing::Le(1500)));
        EXPECT_LE(longest[1], 9000);
    }
}

TEST(syn_with_ae, that_is_dropped_reset_or_mirrored_still_opens_a_connection) {
    for (const char* fault : {"drop", "reset", "mirror"}) {
        for (const std::string link : {"access", "core"}) {
            const std::string yaml = fmt::format(R"(
appliance: {{role: proxy}}
{}: {{delay: 5ms, middlebox: {{syn_with_ae: {}}}}}
flows: [{{kind: both, bytes: 50KB}}])",
                                                 link, fault);
            SCOPED_TRACE(yaml);
            const outcome found = run_well(yaml);
            EXPECT_EQ(found.flows.at(0).client.completed, 1);
            for (const leg_outcome& leg : found.flows[0].legs) {
                EXPECT_EQ(leg.feedback == ecn::mode::accecn, leg.name != link);
                EXPECT_TRUE(leg.name != link || !leg.fallbacks.empty());
            }
        }
    }
}

TEST(thinned_acks, under_heavy_marking_do_not_under_report_congestion) {
    for (const bool option : {true, false}) {
        for (const int thinning : {2, 4, 16}) {
            const std::string yaml = fmt::format(R"(
profiles: {{default: {{accecn_option: {}, initial_window: 100, pacing: false}}}}
access:
  delay: 10ms
  down: {{rate: 1Gbit, mark: {{probability: 90%}}}}
  up: {{ack_thinning: {}}}
flows: [{{kind: download, bytes: 300KB, total: 10}}])",
                                                 option, thinning);
            SCOPED_TRACE(yaml);
            const outcome found = run_well(yaml);
            const direction_outcome& down = found.flows.at(0).legs.at(0).down;
            EXPECT_GT(down.made.ce_packets, 1000);
            EXPECT_GE(down.learnt.ce_packets, down.made.ce_packets);
            if (option) {
                EXPECT_EQ(down.learnt.ce_bytes, down.made.ce_bytes);
            }
        }
    }
}

}  // namespace
}  // namespace aceline::sim
