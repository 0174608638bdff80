// Opening, guarding and closing a connection.
#include "tcp/connection.h"
#include "tcp/stack.h"
#include "test/script/session.h"

namespace aceline::script {
namespace {

using tcp::close_reason;

TEST(opening, a_syn_is_repeated_with_back_off_until_the_connect_timeout) {
    session s;
    s.connect();
    for (const duration time : {0s, 1s, 3s, 7s}) {
        s.expect({.flags = syn, .seq = 0, .time = time});
    }
    s.expect_silence_for(8100ms);
    EXPECT_EQ(s.closed(), close_reason::connect_timeout);
}

TEST(opening, only_a_reset_that_acknowledges_the_syn_is_a_refusal) {
    session s({.ecn = {.feedback = ecn::mode::off}});
    s.connect();
    s.inject({.flags = rst});
    s.inject({.flags = rst_ack, .ack = 2});
    EXPECT_FALSE(s.closed());
    s.inject({.flags = rst_ack, .ack = 1});
    EXPECT_EQ(s.closed(), close_reason::refused);
}

TEST(opening, a_held_syn_gets_no_answer_until_it_is_accepted_or_refused) {
    session s({.hold_syn = true});
    s.inject({.flags = syn});
    s.wait(1s).inject({.flags = syn});
    s.expect_silence_for(1s);
    s.accept({.payload_limit = 1200});
    s.expect({.flags = syn_ack, .ack = 1, .mss = 1212});

    s.start_over();
    s.inject({.flags = syn});
    s.abort();
    s.expect({.flags = rst_ack, .ack = 1});
}

TEST(opening, data_on_a_syn_is_left_for_the_sender_to_repeat) {
    session s;
    s.inject({.flags = syn, .len = 100});
    s.expect({.flags = syn_ack, .ack = 1});
    s.inject({.seq = 1, .len = 100});
    EXPECT_EQ(s.bytes_received(), 100);
}

TEST(opening, options_are_used_only_if_both_offer_them) {
    session s({.sack = false, .timestamps = false});
    s.inject({.flags = syn, .mss = 0, .window_scale = -1});
    s.expect({.flags = syn_ack, .window_scale = -1, .sack_permitted = false, .timestamps = false});
    s.inject({.window = 600});
    s.write(2000);
    s.expect({.seq = 1, .len = 536, .window = 65535, .timestamps = false});
    s.expect_silence_for(100ms);
}

TEST(opening, initial_sequence_numbers_differ_by_flow_and_advance_with_time) {
    session s;
    s.connect();
    const seq32 first = s.our_isn();
    s.start_over(true);
    s.wait(64ms).connect();
    EXPECT_EQ(s.our_isn().since(first), 1'000'000);
    s.start_over();
    s.connect();
    EXPECT_GT(s.our_isn().since(first), 2'000'000);
}

TEST(cookies, keep_what_the_syn_ack_promised_and_no_state) {
    session s({.cookies = true});
    s.inject({.flags = syn, .mss = 1460});
    s.expect({.flags = syn_ack, .window_scale = 10, .sack_permitted = true, .timestamps = true});
    EXPECT_EQ(s.stack().table().size(), 0);
    s.wait(63s).inject({.window = 100});
    s.write(20'000);
    s.expect({.seq = 1, .len = 1448});
    EXPECT_EQ(s.report().send_window, 100 << 7);
}

TEST(cookies, that_are_forged_or_stale_are_refused) {
    session s({.cookies = true});
    s.inject({.flags = syn});
    const segment answer = s.expect({.flags = syn_ack});
    s.inject({.ack = 2});
    s.expect({.flags = rst});
    s.inject({.ack = 1, .timestamp_echo = *answer.timestamp ^ 1});
    s.expect({.flags = rst});
    s.wait(129s).inject({.ack = 1});
    s.expect({.flags = rst});
    EXPECT_EQ(s.counter("tcp", "cookies_accepted"), 0);
}

TEST(cookies, survive_the_loss_of_the_first_segment) {
    session s({.cookies = true});
    s.inject({.flags = syn});
    s.expect({.flags = syn_ack});
    s.inject({.seq = 1001, .len = 1000});
    s.expect_silence_for(200ms);
    s.inject({.seq = 1, .len = 1000});
    EXPECT_EQ(s.bytes_received(), 1000);
}

TEST(guarding, a_reset_must_have_the_exact_sequence_number) {
    session s;
    s.open_as_server();
    s.inject({.flags = rst, .seq = 5'000'000});
    s.expect_silence_for(200ms);
    s.inject({.flags = rst, .seq = 2});
    s.expect({.flags = ack, .ack = 1});
    EXPECT_FALSE(s.closed());
    s.inject({.flags = rst, .seq = 1});
    EXPECT_EQ(s.closed(), close_reason::reset);
}

TEST(guarding, a_syn_or_a_wild_ack_draws_a_challenge_at_a_limited_rate) {
    session s;
    s.open_as_server();
    for (int i = 0; i < 100; ++i) {
        s.wait(10ms).inject(i % 2 == 0 ? segment{.flags = syn, .seq = 77}
                                       : segment{.seq = 1, .len = 10, .ack = 5000});
    }
    EXPECT_EQ(s.take_sent().size(), 10);
    EXPECT_EQ(s.bytes_received(), 0);
    EXPECT_FALSE(s.closed());
}

TEST(guarding, paws_rejects_an_old_timestamp_unless_24_days_have_passed) {
    session s({.profile = {.timeouts = {.keepalive = 0s}}});
    s.open_as_server();
    s.inject({.seq = 1, .len = 10, .timestamp = 1});
    s.expect({.ack = 1});
    EXPECT_EQ(s.counter("tcp", "drop_old_timestamp"), 1);
    s.wait(25 * 24h).inject({.seq = 1, .len = 10});
    EXPECT_EQ(s.bytes_received(), 10);
}

TEST(guarding, icmp_must_quote_what_is_in_flight_and_never_ends_a_connection) {
    session s;
    s.open_as_client({.mss = 1460});
    s.write(1448);
    s.expect({.len = 1448});
    const wire::flow_key key = s.leg().key();
    EXPECT_EQ(s.stack().on_icmp(key, s.our_isn() + 2000, tcp::icmp_error::too_big, 1280), nullptr);
    s.stack().on_icmp(key, s.our_isn() + 1, tcp::icmp_error::unreachable, 0);
    s.stack().on_icmp(key, s.our_isn() + 1, tcp::icmp_error::too_big, 1280);
    s.flush();
    s.expect({.seq = 1, .len = 1228});
    s.expect({.seq = 1229, .len = 220});
    EXPECT_EQ(s.counter("tcp", "fast_recoveries"), 0);
}

void close_first(session& s) {
    s.open_as_server();
    s.shutdown();
    s.expect({.flags = fin_ack, .seq = 1});
    s.inject({.flags = fin_ack, .ack = 2});
    s.expect({.flags = ack, .seq = 2, .ack = 2});
    EXPECT_EQ(s.closed(), close_reason::finished);
}

TEST(closing, time_wait_answers_a_repeated_fin_ignores_resets_and_ends) {
    session s;
    close_first(s);
    s.wait(30s).inject({.flags = rst, .seq = 2});
    s.inject({.flags = fin_ack, .seq = 1, .ack = 2});
    s.expect({.flags = ack, .seq = 2, .ack = 2});
    s.wait(59s);
    EXPECT_EQ(s.counter("tcp", "time_wait"), 1);
    s.wait(2s);
    EXPECT_EQ(s.counter("tcp", "time_wait"), 0);
}

TEST(closing, time_wait_gives_way_only_to_a_newer_syn) {
    session s;
    close_first(s);
    s.inject({.flags = syn, .timestamp = 1});
    s.expect({.flags = ack});
    const seq32 old_isn = s.our_isn();
    s.wait(5ms).inject({.flags = syn});
    s.expect({.flags = syn_ack});
    EXPECT_TRUE(s.our_isn().after(old_isn + 2));
}

TEST(closing, we_reuse_a_port_once_the_timestamp_clock_has_moved) {
    session s;
    close_first(s);
    EXPECT_FALSE(s.stack().available(s.leg().key()));
    s.wait(20ms);
    EXPECT_TRUE(s.stack().available(s.leg().key()));
}

TEST(closing, the_second_to_close_keeps_no_time_wait) {
    session s;
    s.open_as_server();
    s.inject({.flags = fin_ack});
    s.expect({.ack = 2});
    s.write(100);
    s.shutdown();
    s.inject({.ack = 102});
    EXPECT_EQ(s.closed(), close_reason::finished);
    EXPECT_EQ(s.stack().table().size(), 0);
}

TEST(closing, a_reset_for_our_last_fin_is_an_error_only_if_data_is_unacknowledged) {
    for (const bool acknowledged : {true, false}) {
        session s;
        s.open_as_server();
        s.inject({.flags = fin_ack});
        s.write(100);
        s.shutdown();
        s.inject({.ack = acknowledged ? 101U : 1U});
        s.inject({.flags = rst, .seq = 2});
        EXPECT_EQ(s.closed(), acknowledged ? close_reason::finished : close_reason::reset);
    }
}

TEST(closing, time_wait_repeats_the_marked_bytes) {
    session s;
    s.open_as_server();
    s.shutdown();
    for (int copy = 0; copy < 2; ++copy) {
        s.take_sent();
        s.wait(1ms).inject({.flags = fin_ack, .seq = 1, .len = 100, .ack = 2, .ecn = ce});
    }
    EXPECT_EQ(s.counter("tcp", "time_wait"), 1);
    s.expect({.ack = 102, .ace = 6, .option = order0{1, 100, 1}});
}

TEST(closing, fins_may_cross) {
    session s;
    s.open_as_server();
    s.shutdown();
    s.inject({.flags = fin_ack, .ack = 1});
    EXPECT_EQ(s.report().state, "closing");
    s.inject({.ack = 2});
    EXPECT_EQ(s.closed(), close_reason::finished);
    EXPECT_EQ(s.counter("tcp", "time_wait"), 1);
}

TEST(closing, a_deferred_reset_follows_the_last_acknowledgement) {
    session s;
    s.open_as_server();
    s.write(100);
    s.leg().abort_when_delivered();
    s.expect({.len = 100});
    s.expect_silence_for(10ms);
    s.inject({.ack = 101});
    s.expect({.flags = rst_ack, .seq = 101});
}

TEST(timeouts, keepalives_go_on_while_answered_and_then_give_up) {
    session s;
    s.open_as_server();
    for (int i = 0; i < 20; ++i) {
        s.wait_for_segment().expect({.flags = ack, .seq = 0, .len = 0});
        s.inject({});
    }
    s.wait(119s);
    EXPECT_EQ(s.take_sent().size(), 6);
    s.wait(2s).expect({.flags = rst_ack});
    EXPECT_EQ(s.closed(), close_reason::unresponsive);
}

TEST(timeouts, an_idle_or_half_closed_connection_lives_while_data_moves) {
    for (const bool half_closed : {false, true}) {
        session s({.profile = {.timeouts = {.idle = half_closed ? 0s : 30s, .half_closed = 30s}}});
        s.open_as_server();
        if (half_closed) {
            s.shutdown();
            s.inject({.ack = 2});
        }
        s.wait(29s).inject({.len = 1});
        s.wait(29s);
        EXPECT_FALSE(s.closed());
        s.wait(2s);
        EXPECT_EQ(s.closed(), half_closed ? close_reason::half_closed_timeout : close_reason::idle_timeout);
    }
}

}  // namespace
}  // namespace aceline::script
