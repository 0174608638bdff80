// Moving data: acknowledgements, windows, pacing and the repair of loss.
#include "tcp/connection.h"
#include "tcp/stack.h"
#include "test/script/session.h"

namespace aceline::script {
namespace {

const ecn::policy no_ecn{.feedback = ecn::mode::off};

// Ten full segments are in flight and a round trip has passed.
void send_initial_window(session& s, uint32_t bytes = 10'000) {
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.write(bytes);
    ASSERT_EQ(s.take_sent().size(), 10);
    s.wait(session::round_trip);
}

std::vector<uint32_t> sequence_numbers_sent(session& s) {
    std::vector<uint32_t> numbers;
    for (const segment& sent : s.take_sent()) {
        numbers.push_back(*sent.seq);
    }
    return numbers;
}

TEST(receiving, a_lone_small_segment_waits_briefly_and_a_second_does_not) {
    session s({.ecn = no_ecn});
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.inject({.len = 100});
    s.expect_silence_for(2ms);
    s.wait(1ms).expect({.ack = 101});
    s.inject({.len = 100});
    s.inject({.len = 100});
    s.expect({.ack = 301});
    s.inject({.len = 100});
    s.write(5);
    s.expect({.len = 5, .ack = 401});
    s.expect_silence_for(20ms);
}

TEST(receiving, sack_lists_the_newest_block_first_and_d_sack_once) {
    session s({.ecn = no_ecn});
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.inject({.seq = 1001, .len = 1000});
    s.expect({.ack = 1, .sack = blocks{{1001, 2001}}});
    s.inject({.flags = fin_ack, .seq = 3001, .len = 1000});
    s.expect({.ack = 1, .sack = blocks{{3001, 4001}, {1001, 2001}}});
    s.inject({.seq = 1001, .len = 500});
    s.expect({.ack = 1, .sack = blocks{{1001, 1501}, {1001, 2001}, {3001, 4001}}});
    s.inject({.seq = 1, .len = 1000});
    s.expect({.ack = 2001, .sack = blocks{{3001, 4001}}});
    s.inject({.seq = 1, .len = 1000});
    s.expect({.ack = 2001, .sack = blocks{{1, 1001}, {3001, 4001}}});
    EXPECT_FALSE(s.fin_received());
    s.inject({.seq = 1501, .len = 2000});
    s.expect({.ack = 4002});
    EXPECT_EQ(s.bytes_received(), 4000);
    EXPECT_TRUE(s.fin_received());
}

TEST(receiving, data_beyond_the_window_is_cut_off) {
    session s({.ecn = no_ecn, .profile = {.initial_receive_window = 3000, .max_buffer = 3000}});
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.inject({.flags = fin_ack, .len = 4000});
    s.expect({.ack = 3001});
    EXPECT_FALSE(s.fin_received());
}

TEST(receiving, the_window_grows_with_what_is_consumed_in_a_round_trip) {
    session s({.ecn = no_ecn, .limits = {.flows = 16, .time_wait = 16, .buffers = 1000}});
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.inject({.len = 2000});
    const uint32_t start = s.expect({.ack = 2001}).timestamp.value_or(0);
    s.wait(10ms);
    for (uint32_t i = 1; i <= 25; ++i) {
        s.wait(1ms);
        s.inject({.len = 10'000, .timestamp_echo = start + i});  // as from 10 ms away
    }
    EXPECT_NEAR(s.report().receive_window, 400'000, 15'000);
}

TEST(receiving, segments_with_gaps_between_them_hold_a_bounded_number_of_buffers) {
    session s({.ecn = no_ecn});
    s.open_as_server({.ace = 0}, {.ace = 0});
    for (uint32_t seq = 3; seq < 2000; seq += 2) {
        s.inject({.seq = seq, .len = 1});
    }
    EXPECT_LT(s.counter("tcp", "buffers_held"), 150);
    EXPECT_GT(s.counter("tcp", "drop_out_of_order_limit"), 800);
    s.inject({.seq = 1, .len = 2000});
    EXPECT_EQ(s.bytes_received(), 2000);
    EXPECT_EQ(s.counter("tcp", "buffers_held"), 0);
}

TEST(sending, a_closed_window_is_probed_with_back_off_for_as_long_as_the_peer_answers) {
    session s({.ecn = no_ecn});
    s.open_as_server({.ace = 0}, {.ace = 0, .window = 0});
    s.write(500);
    duration gap{};
    while (s.now() < 10min) {
        const duration before = s.now();
        s.wait_for_segment().expect({.seq = 0, .len = 0});
        EXPECT_GE(s.now() - before + 1ms, gap);
        gap = s.now() - before;
        s.inject({.window = 0});
    }
    EXPECT_GT(gap, 20s);
    s.inject({.window = 100});
    s.expect({.seq = 1, .len = 500});
}

TEST(sending, waits_for_room_in_the_port) {
    session s({.ecn = no_ecn});
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.output_room = 0;
    s.write(500);
    s.expect_silence_for(1s);
    s.output_room = 1;
    s.flush();
    s.expect({.seq = 1, .len = 500});
}

TEST(sending, is_paced_in_bursts_of_a_millisecond_for_a_classic_queue) {
    session s({.ecn = no_ecn, .profile = {.pacing = true}});
    send_initial_window(s, 40'000);
    s.inject({.ack = 10'001});
    const std::vector<segment> sent = s.wait(9ms).take_sent();
    ASSERT_EQ(sent.size(), 20);
    for (size_t i = 8; i < sent.size(); ++i) {
        EXPECT_NEAR(to_seconds(*sent[i].time - *sent[i - 4].time), 1e-3, 5e-6);
    }
}

TEST(sending, is_paced_more_finely_than_the_timer_wheel) {
    session s({.ecn = no_ecn, .congestion = "dctcp", .profile = {.pacing = true}});
    send_initial_window(s, 40'000);
    s.inject({.ack = 10'001});
    const std::vector<segment> sent = s.wait(9ms).take_sent();
    ASSERT_EQ(sent.size(), 20);
    // Twice the window of 20 segments in each round trip.
    for (size_t i = 2; i < sent.size(); ++i) {
        EXPECT_NEAR(to_seconds(*sent[i].time - *sent[i - 1].time), 250e-6, 5e-6);
    }
}

TEST(sending, makes_up_for_a_late_poll) {
    session s({.ecn = no_ecn, .congestion = "dctcp", .profile = {.pacing = true}});
    send_initial_window(s, 40'000);
    s.inject({.ack = 10'001});
    EXPECT_EQ(s.take_sent().size(), 1);
    s.stack().set_time(s.stack().now() + 1ms);
    s.stack().flush();
    EXPECT_EQ(s.take_sent().size(), 4);
}

TEST(recovery, three_sacked_segments_repair_a_hole_and_the_window_falls_gradually) {
    session s({.ecn = no_ecn, .congestion = "reno"});
    send_initial_window(s, 30'000);
    s.inject({.sack = blocks{{1001, 4001}}});
    s.expect({.seq = 1, .len = 1000});
    s.take_sent();
    const uint32_t target = s.report().congestion_window;
    EXPECT_LE(target, 6500);
    for (uint32_t end = 5001; end <= 10'001; end += 1000) {
        s.inject({.sack = blocks{{1001, end}}});
        EXPECT_LE(s.take_sent().size(), 1);
    }
    EXPECT_NEAR(s.report().in_flight, target, 1000);
    EXPECT_EQ(s.report().retransmissions, 1);
}

TEST(recovery, one_sacked_segment_waits_a_quarter_of_a_round_trip) {
    session s({.ecn = no_ecn});
    send_initial_window(s);
    s.inject({.sack = blocks{{1001, 2001}}});
    s.expect_silence_for(2ms);
    s.wait(1ms).expect({.seq = 1, .len = 1000});
}

TEST(recovery, reordering_within_that_time_costs_nothing) {
    session s({.ecn = no_ecn});
    send_initial_window(s);
    s.inject({.sack = blocks{{1001, 2001}}});
    s.wait(1ms).inject({.ack = 10'001});
    s.expect_silence_for(1s);
    EXPECT_EQ(s.counter("tcp", "fast_recoveries"), 0);
}

TEST(recovery, a_lost_tail_is_probed_long_before_the_timeout) {
    session s({.ecn = no_ecn});
    send_initial_window(s);
    s.inject({.ack = 7001});
    s.expect({.seq = 9001, .len = 1000, .time = s.now() + 22ms});
    s.wait(10ms).inject({.sack = blocks{{9001, 10'001}}});
    s.expect({.seq = 7001});
    EXPECT_EQ(s.counter("tcp", "timeouts"), 0);
}

TEST(recovery, without_sack_three_duplicates_and_each_partial_ack_resend) {
    session s({.ecn = no_ecn, .sack = false});
    send_initial_window(s);
    s.inject({});
    s.inject({});
    s.expect_silence_for();
    s.inject({});
    s.expect({.seq = 1});
    for (int i = 0; i < 5; ++i) {
        s.inject({});
    }
    s.wait(10ms).inject({.ack = 4001});
    EXPECT_EQ(sequence_numbers_sent(s), std::vector<uint32_t>{4001});
    s.wait(10ms).inject({.ack = 10'001});
    s.expect_silence_for(1s);
}

TEST(recovery, timeouts_back_off_from_one_segment_until_the_peer_is_given_up) {
    session s({.ecn = no_ecn, .sack = false});
    send_initial_window(s);
    const duration sent = s.now() - session::round_trip;
    s.expect({.seq = 1, .time = sent + 210ms});
    s.expect({.seq = 1, .time = sent + 630ms});
    s.expect({.seq = 1, .time = sent + 1470ms});
    s.wait(115s);
    EXPECT_FALSE(s.closed());
    s.wait(65s);
    EXPECT_EQ(s.closed(), tcp::close_reason::unresponsive);
}

TEST(recovery, sacks_that_the_receiver_takes_back_are_sent_again) {
    session s({.ecn = no_ecn});
    send_initial_window(s);
    s.inject({.sack = blocks{{1001, 10'001}}});
    s.expect({.seq = 1});
    s.wait(10ms).inject({.ack = 1001});
    s.wait_for_segment().expect({.seq = 1001});
}

TEST(recovery, an_old_timestamp_echo_undoes_a_needless_timeout) {
    session s({.ecn = no_ecn, .sack = false});
    s.open_as_server({.ace = 0}, {.ace = 0});
    s.write(10'000);
    const uint32_t original = *s.take_sent().front().timestamp;
    s.wait_for_segment().expect({.seq = 1});
    s.inject({.ack = 2001, .timestamp_echo = original});
    s.expect_silence_for(100ms);
    EXPECT_GE(s.report().congestion_window, 10'000);
}

TEST(recovery, a_d_sack_undoes_a_needless_fast_retransmission) {
    session s({.ecn = no_ecn, .timestamps = false});
    send_initial_window(s);
    s.inject({.sack = blocks{{1001, 10'001}}});
    s.expect({.seq = 1});
    const uint32_t reduced = s.report().congestion_window;
    s.wait(1ms).inject({.ack = 10'001});
    s.wait(9ms).inject({.sack = blocks{{1, 1001}}});
    EXPECT_GE(s.report().congestion_window, 10'000);
    EXPECT_LT(reduced, s.report().congestion_window);
}

// The peer acknowledges what fits through a hop of `mtu` bytes, in order.
void carry(session& s, uint32_t& received, uint32_t mtu, duration span) {
    for (const duration end = s.now() + span; s.now() < end;) {
        if (s.leg().queued() < 20'000) {
            s.write(20'000);
        }
        for (const segment& sent : s.wait(100ms).take_sent()) {
            if (*sent.len + 52 <= mtu && *sent.seq <= received) {
                received = std::max(received, *sent.seq + *sent.len);
            }
        }
        s.inject({.ack = received});
    }
}

TEST(path_mtu, falls_when_full_segments_vanish_and_probes_raise_it_again) {
    session s({.ecn = no_ecn});
    s.open_as_client({.ace = 0, .mss = 1460});
    uint32_t received = 1;
    carry(s, received, 1280, 20s);
    EXPECT_EQ(s.report().mss, 1228);
    EXPECT_GT(received, 100'000);
    carry(s, received, 1500, 60s);
    EXPECT_EQ(s.report().mss, 1448);
}

TEST(receive_window, is_not_rounded_away_by_a_large_scale) {
    session s({.profile = {.initial_receive_window = 8192, .max_buffer = 1U << 30}});
    s.open_as_client();
    s.write(100);
    EXPECT_GT(s.expect({.len = 100}).window, 0U);
}

TEST(probes, are_answered_although_challenges_are_switched_off) {
    settings config;
    config.limits.challenge_acks_per_second = 0;
    session s(config);
    s.open_as_server();
    s.inject({.seq = 0});
    s.expect({.len = 0, .ack = 1});
}

}  // namespace
}  // namespace aceline::script
