// The parts of a connection, each without the rest.
#include <gtest/gtest.h>

#include "tcp/liveness.h"
#include "tcp/receive/challenge_limiter.h"
#include "tcp/receive/delayed_ack.h"
#include "tcp/send/rate_sampler.h"
#include "tcp/send/send_sequence.h"
#include "tcp/timestamps.h"

namespace aceline::tcp {
namespace {

constexpr instant part_start{10s};

TEST(send_sequence, counts_payload_but_not_the_fin_and_bounds_old_acks) {
    send_sequence sequence;
    sequence.start({0xffff'ff00});
    sequence.establish({.flags = wire::tcp_flag::ack, .window = 100}, 4);
    const seq32 first = sequence.snd_una();
    sequence.on_sent(1000);
    sequence.on_fin_sent();
    EXPECT_EQ(sequence.usable_window(), 1600 - 1001);
    EXPECT_FALSE(sequence.is_acceptable(first + 1002));
    EXPECT_EQ(sequence.advance(first + 1001), 1000);
    EXPECT_TRUE(sequence.is_acceptable(first));
    EXPECT_FALSE(sequence.is_acceptable(first - 1));
}

TEST(delayed_ack, waits_for_a_second_segment_unless_hurried) {
    delayed_ack acks;
    EXPECT_TRUE(acks.on_data({.large = true}, part_start, 40ms));
    EXPECT_EQ(acks.deadline(), part_start + 10ms);
    EXPECT_FALSE(acks.on_data({.large = true}, part_start, 40ms));
    acks.on_ack_sent();
    acks.hurry();
    EXPECT_FALSE(acks.on_data({.large = true}, part_start, 40ms));
}

TEST(timestamps, echo_only_what_covers_the_last_ack) {
    timestamps clock;
    clock.restart_from(100);
    clock.on_ack_sent({1000});
    wire::tcp_header beyond_hole{.seq = {2000}};
    beyond_hole.options.timestamp = 105;
    EXPECT_EQ(clock.note(beyond_hole), 1);
    EXPECT_EQ(clock.ts_recent(), 100);
    wire::tcp_header in_order{.seq = {1000}};
    in_order.options.timestamp = 103;
    EXPECT_EQ(clock.note(in_order), -1);
    EXPECT_EQ(clock.ts_recent(), 103);
}

TEST(challenge_limiter, spaces_its_answers) {
    challenge_limiter limiter;
    const coarse_time now = coarse_time::of(part_start);
    limiter.start(now);
    EXPECT_TRUE(limiter.admit(now, 10));
    EXPECT_FALSE(limiter.admit(now + 99ms, 10));
    EXPECT_TRUE(limiter.admit(now + 100ms, 10));
}

TEST(liveness, probes_a_silent_peer_and_then_gives_up) {
    const timeouts limits{.keepalive = 60s, .keepalive_interval = 10s, .keepalive_probes = 2};
    const coarse_time start = coarse_time::of(part_start);
    liveness watch;
    watch.start(start);
    EXPECT_EQ(watch.check(limits, start + 1s, {start}).check_again, 59s);
    EXPECT_TRUE(watch.check(limits, start + 60s, {start}).send_keepalive);
    EXPECT_TRUE(watch.check(limits, start + 70s, {start}).send_keepalive);
    EXPECT_EQ(watch.check(limits, start + 80s, {start}).give_up, close_reason::unresponsive);
}

// One segment of 1,000 bytes leaves each millisecond, and the round trip is 20 ms.
struct sampled_path {
    void send(int number) {
        sampler.on_sent(part_start + number * 1ms, seq32{} + (number + 1) * 1000, 20'000);
    }
    cc::rate_sample acknowledge(int number, duration late = 0s) {
        return sampler.on_ack({.bytes = 1000, .segments = 1, .newest_sent = part_start + number * 1ms},
                              seq32{} + (number + 1) * 1000, part_start + number * 1ms + 20ms + late, 20ms);
    }
    cc::rate_sample run(int from, int to) {
        cc::rate_sample last;
        for (int number = from; number < to; ++number) {
            last = number >= 20 ? acknowledge(number - 20) : last;
            send(number);
        }
        return last;
    }

    block_pool memory;
    rate_sampler sampler{memory, 0, false, part_start};
};

TEST(rate_sampler, measures_the_rate_even_when_acks_come_in_a_bunch) {
    sampled_path path;
    EXPECT_NEAR(path.run(0, 100).rate, 1e6, 1);
    for (int number = 80; number < 100; ++number) {
        EXPECT_LE(path.acknowledge(number, (99 - number) * 1ms).rate, 1e6 + 1);
    }
}

TEST(rate_sampler, flags_one_flight_as_application_limited_and_counts_loss) {
    sampled_path path;
    path.run(0, 50);
    path.sampler.on_app_limited(20'000);
    EXPECT_FALSE(path.run(50, 70).app_limited);
    path.sampler.on_lost(3000);
    const cc::rate_sample limited = path.run(70, 80);
    EXPECT_TRUE(limited.app_limited);
    EXPECT_EQ(limited.lost, 3000);
    EXPECT_FALSE(path.run(80, 100).app_limited);
}

}  // namespace
}  // namespace aceline::tcp
