// Sections 3.2 to 3.2.2 and 5.3, and appendices A.2 to A.4.
#include "test/conformance/support.h"

namespace aceline::script {
namespace {

TEST(counting, ace_starts_at_five_and_wraps) {
    session s;
    s.open_as_server();
    s.inject({.len = 1000, .ecn = ect0});
    s.expect({.ace = 5});
    for (const uint32_t ace : {6, 7, 0, 1, 2, 3, 4, 5, 6}) {
        s.inject({.len = 1000, .ecn = ce});
        s.wait(30ms).expect({.ace = ace});
    }
    EXPECT_EQ(s.report().received, (ecn::mark_counts{.ce_packets = 9, .ce_bytes = 9000, .ect0_bytes = 1000}));
}

TEST(counting, control_packets_and_retransmissions_count) {
    session s;
    s.open_as_server();
    s.inject({.ecn = ce});
    s.inject({.seq = 101, .len = 100, .ecn = ce});
    s.expect({.ace = 7, .option = order0{1, 100}});
    s.inject({.seq = 101, .len = 100, .ecn = ce});
    s.expect({.ace = 0, .option = order0{1, 200}});
    s.inject({.seq = 1, .len = 100, .ecn = ect1});
    s.expect({.ack = 201, .option = order1{101, 200}});
    s.inject({.flags = fin_ack, .ecn = ce});
    s.expect({.ack = 202, .ace = 1});
}

TEST(counting, unacceptable_segments_do_not_count) {
    session s;
    s.open_as_server();
    s.inject({.len = 1000, .ecn = ect0});
    s.inject({.seq = 1, .len = 1000, .ecn = ce});
    s.inject({.seq = 50'000'000, .len = 1000, .ecn = ce});
    s.inject({.seq = 1001, .len = 1000, .ack = 50'000'000, .ecn = ce});
    s.inject({.flags = fin_ack, .seq = 1001, .ack = 50'000'000, .ecn = ce});
    s.inject({.seq = 1001, .len = 1000, .ecn = ce, .timestamp = 1});
    EXPECT_EQ(s.report().received, (ecn::mark_counts{.ect0_bytes = 1000}));
    EXPECT_FALSE(s.fin_received());
}

// RFC 9293 section 3.10.7.4.
TEST(counting, an_old_pure_ack_is_not_counted_but_draws_a_limited_reply) {
    session s;
    s.open_as_server();
    s.inject({.len = 1000});
    s.wait(100ms).take_sent();
    s.inject_burst(std::vector<segment>(5, {.seq = 1, .ecn = ce}));
    s.expect({.len = 0, .ack = 1001, .ace = 5});
    s.expect_silence_for(1s);
    s.inject({.seq = 1001, .timestamp = 1});
    s.expect({.len = 0, .ack = 1001});
}

TEST(counting, syn_and_its_payload_do_not_count) {
    session s;
    s.inject({.flags = syn, .len = 100, .ace = 0b111, .ecn = ce});
    s.expect({.flags = syn_ack, .ace = 0b110, .option = order0{1, 0, 1}});
    s.inject({.ace = 0b010});
    s.write(100);
    s.expect({.len = 100, .ace = 5});
}

TEST(counting, payload_of_a_syn_ack_counts) {
    session s;
    s.connect();
    s.take_sent();
    s.inject({.flags = syn_ack, .len = 100, .ace = 0b010, .ecn = ect0});
    s.expect({.len = 0, .option = order0{101, 0, 1}});
}

TEST(counting, retransmission_carries_the_latest_counts) {
    session s;
    s.open_as_server();
    s.write(100);
    s.expect({.seq = 1, .len = 100, .ace = 5});
    s.inject({.ecn = ce});
    s.wait_for_segment().expect({.seq = 1, .len = 100, .ace = 6});
}

TEST(counting, flags_of_a_syn_ack_are_no_counter) {
    session s;
    s.open_as_client();
    s.inject({.flags = syn_ack, .ace = 0b110});
    EXPECT_EQ(s.report().reported.ce_packets, 0U);
    EXPECT_EQ(window_of(s), 10'000U);
}

TEST(third_ack, table_3_reports_the_mark_on_the_syn_ack) {
    struct row {
        ecn::codepoint mark;
        uint32_t on_third_ack;
        uint32_t afterwards;
    };
    for (const row& r : {row{not_ect, 0b010, 5}, {ect1, 0b011, 5}, {ect0, 0b100, 5}, {ce, 0b110, 6}}) {
        session s;
        s.connect();
        s.write(100);
        s.expect({.flags = syn});
        s.inject({.flags = syn_ack, .ace = 0b010, .ecn = r.mark});
        s.expect({.flags = ack, .len = 0, .ace = r.on_third_ack, .sack = blocks{}});
        s.expect({.len = 100, .ace = r.afterwards});
    }
}

TEST(third_ack, repeated_syn_ack_is_answered_alike_and_counted_once) {
    session s;
    s.open_as_client({.ace = 0b010, .ecn = ce});
    s.inject({.flags = syn_ack, .ace = 0b010, .ecn = ce});
    s.expect({.len = 0, .ace = 0b110});
    s.inject({.flags = syn_ack, .ace = 0b010, .ecn = ect0});
    s.expect({.len = 0, .ace = 0b100});
    s.write(100);
    s.expect({.len = 100, .ace = 6});
}

TEST(third_ack, table_4) {
    for (uint32_t ace = 1; ace < 8; ++ace) {
        session s(ecn_plus_plus);
        s.open_as_server({.ace = 0b111}, {.ace = ace, .option = order0{1, 0, 1}});
        const uint32_t marks = ace == 0b110 ? 1 : 0;
        EXPECT_EQ(s.report().reported.ce_packets, marks);
        EXPECT_EQ(s.fallbacks(), ace == 0b010 ? "ecn_mangled" : "") << ace;
        s.inject({.len = 100, .ace = 5 + marks});
        EXPECT_EQ(s.report().reported.ce_packets, marks);
    }
}

TEST(third_ack, zero_stops_ect_and_the_response_but_not_feedback) {
    session s;
    s.open_as_server({.ace = 0b111}, {.ace = 0b000, .option = order0{1, 0, 1}});
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_TRUE(feeds_back_ce(s));
    EXPECT_FALSE(responds_to(s, 6));
    EXPECT_FALSE(responds_to(s, 7));
    EXPECT_EQ(s.fallbacks(), "ace_zeroed");
}

TEST(third_ack, with_data_it_carries_the_counter) {
    session s;
    s.open_as_server({.ace = 0b111}, {.len = 100, .ace = 6, .option = order0{1, 0, 1}});
    EXPECT_EQ(s.report().reported.ce_packets, 1U);
    EXPECT_EQ(window_of(s), 1000U);
    EXPECT_EQ(mark_on_data(s), ect0) << "the test for mangling was not run";
}

TEST(third_ack, marked_syn_does_not_move_the_clients_counter) {
    session s(ecn_plus_plus);
    s.open_as_client({.ace = 0b110, .option = order0{1, 0, 1}});
    EXPECT_EQ(window_of(s), 1000U);
    s.inject({.len = 100, .ace = 5});
    EXPECT_EQ(s.report().reported.ce_packets, 0U);
}

TEST(third_ack, late_copy_is_not_read_as_marks) {
    session s;
    s.open_as_server();
    s.wait(5ms).inject({.ace = 0b010, .option = order0{1, 0, 1}});
    send_segments(s, 2);
    s.wait(5ms).inject({.ack = 1001, .ace = 0b010, .option = order0{1001, 0, 1}});
    s.inject({.ack = 2001, .ace = 5, .option = order0{2001}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ect0_bytes = 2000}));
}

TEST(mangling, invalid_transitions_stop_ect_only) {
    struct row {
        bool sent_ect;
        uint32_t echo;
        bool valid;
    };
    for (const row& r : {row{false, 0b010, true},
                         {false, 0b011, false},
                         {false, 0b100, false},
                         {false, 0b110, false},
                         {true, 0b010, false},
                         {true, 0b011, true},
                         {true, 0b100, true},
                         {true, 0b110, true}}) {
        for (const bool as_client : {true, false}) {
            session s({.ecn = {.ecn_plus_plus = r.sent_ect}});
            const segment answer{.ace = r.echo, .option = order0{1, 0, 1}};
            as_client ? s.open_as_client(answer) : s.open_as_server({.ace = 0b111}, answer);
            EXPECT_EQ(s.fallbacks(), r.valid ? "" : "ecn_mangled");
            EXPECT_EQ(mark_on_data(s), r.valid ? ect0 : not_ect);
            s.inject({.len = 100, .ace = !as_client && r.echo == 0b110 ? 6 : 5});
            EXPECT_TRUE(feeds_back_ce(s));
            EXPECT_TRUE(r.echo == 0b110 ? window_of(s) == 1000 : responds_to(s, 6));
        }
    }
}

// Acknowledges 40 short segments, each in a round of its own. All arrive as CE but for one, if it is named.
void mark_forty_rounds(session& s, uint32_t spared = 0) {
    uint32_t marks = 0;
    for (uint32_t round = 1; round <= 40; ++round) {
        mark_on_data(s);
        marks += round == spared ? 0 : 1;
        s.wait(10ms).inject({.ack = s.sent_up_to(),
                             .ace = 5 + marks,
                             .option = order0{1 + (round - marks) * 100, marks * 100}});
    }
}

TEST(mangling, continuous_ce_stops_ect_and_the_response) {
    session s;
    s.open_as_server();
    mark_forty_rounds(s);
    EXPECT_EQ(s.fallbacks(), "continuous_ce");
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_TRUE(feeds_back_ce(s));
    s.write(100'000);
    for (uint32_t marks = 41; marks < 60; ++marks) {
        s.wait(10ms).inject({.ack = s.sent_up_to(), .ace = 5 + marks});
    }
    EXPECT_GT(window_of(s), 3000U);
}

TEST(mangling, heavy_congestion_is_not_continuous_ce) {
    session s;
    s.open_as_server();
    mark_forty_rounds(s, 20);
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(mangling, marks_on_our_acks_do_not_pass_for_continuous_ce) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    for (uint32_t round = 1; round <= 40; ++round) {
        mark_on_data(s);
        s.wait(10ms).inject(
            {.len = 1000, .ack = s.sent_up_to(), .ace = 5 + round, .option = order0{s.sent_up_to()}});
    }
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(mangling, bleaching_is_inferred_from_the_byte_counters) {
    session s(with_window_of(40));
    s.open_as_server();
    send_segments(s, 40);
    s.inject({.ack = 20'001, .option = order0{1}});
    EXPECT_EQ(s.report().reported_not_ect_bytes, 20'000U);
    EXPECT_EQ(s.fallbacks(), "");
    s.inject({.ack = 40'001, .option = order0{1}});
    EXPECT_EQ(s.fallbacks(), "ecn_bleached");
    EXPECT_EQ(mark_on_data(s), not_ect);
}

TEST(first_ace, of_zero_is_three_marks) {
    for (const bool as_client : {true, false}) {
        session s;
        as_client ? s.open_as_client({.ace = 0b010}) : open_without_option(s);
        s.write(4000);
        s.take_sent();
        s.wait(10ms).inject({.ack = 3001, .ace = 0});
        EXPECT_EQ(s.report().reported.ce_packets, 3U);
        EXPECT_LT(window_of(s), 10'000U);
        EXPECT_EQ(mark_on_data(s), ect0);
        EXPECT_EQ(s.fallbacks(), "option_absent");
        EXPECT_EQ(s.counter("ecn", "deliberate_marks"), 0U);
    }
}

TEST(first_ace, may_have_any_value) {
    for (uint32_t ace = 0; ace < 8; ++ace) {
        session s({.congestion = "prague"});
        s.open_as_client();
        s.inject({.len = 100, .ace = ace});
        EXPECT_EQ(s.fallbacks(), "");
        EXPECT_EQ(mark_on_data(s), ect1);
    }
}

TEST(ack_rules, first_ce_after_another_mark_is_acknowledged_at_once) {
    session s;
    s.open_as_server();
    s.inject({.len = 100, .ecn = ce});
    s.expect({.ack = 101, .ace = 6});
    s.inject({.len = 100, .ecn = ce});
    s.expect_silence_for(1ms);
    s.wait(30ms).expect({.ack = 201, .ace = 7});
    s.inject({.ecn = not_ect});
    s.inject({.len = 100, .ecn = ce});
    s.expect({.ack = 301, .ace = 0});
}

TEST(ack_rules, two_marks_with_data_unacknowledged) {
    session s;
    s.open_as_server();
    s.inject({.len = 100, .ecn = ect0});
    s.inject({.ecn = ce});
    s.expect_silence_for();
    s.inject({.ecn = ce});
    s.expect({.ack = 101, .ace = 7});
}

TEST(ack_rules, three_marks_on_acks_draw_an_ack_of_acks) {
    session s;
    s.open_as_server();
    for (const uint32_t ace : {0, 3, 6}) {
        s.inject({.ecn = ce});
        s.inject({.ecn = ce});
        s.expect_silence_for(1s);
        s.inject({.ecn = ce});
        s.expect({.len = 0, .ack = 1, .ace = ace});
    }
}

TEST(ack_rules, a_burst_of_marked_acks_draws_an_ack_for_every_three) {
    session s;
    s.open_as_server();
    s.inject_burst(std::vector<segment>(10, {.ecn = ce}));
    for (const uint32_t ace : {0, 3, 6}) {
        s.expect({.len = 0, .ack = 1, .ace = ace});
    }
    s.expect_silence_for(1s);
}

TEST(ack_rules, without_the_option_no_ack_covers_eight_segments) {
    session withheld({.ecn = {.accecn_option = false}});
    withheld.open_as_server();
    session stripped;
    open_without_option(stripped);
    for (session* s : {&withheld, &stripped}) {
        s->inject_burst(std::vector<segment>(23, {.len = 100, .ecn = ect0}));
        for (const uint32_t ack : {701, 1401, 2101, 2301}) {
            s->expect({.ack = ack, .ace = 5});
        }
    }
}

TEST(ack_rules, ack_of_acks_has_no_sack_blocks) {
    session s;
    s.open_as_server();
    s.inject({.seq = 101, .len = 100});
    s.expect({.sack = blocks{{101, 201}}});
    s.inject_burst({{.ecn = ce}, {.ecn = ce}, {.ecn = ce}});
    s.expect({.ack = 1, .ace = 0, .sack = blocks{}});
}

TEST(ack_rules, no_ack_covers_more_than_seven_marks) {
    session s;
    s.open_as_server();
    s.inject_burst(std::vector<segment>(16, {.len = 100, .ecn = ce}));
    s.expect({.ack = 701, .ace = 4});
    s.expect({.ack = 1401, .ace = 3});
    s.expect({.ack = 1601, .ace = 5});

    const segment merged{.len = 600, .coalesced = {ce, ect0, ce, ce, ce, ce}};
    s.inject_burst({merged, merged});
    s.expect({.ack = 2201, .ace = 2, .option = order0{101, 2100}});
    s.expect({.ack = 2801, .ace = 7, .option = order0{201, 2600}});
}

TEST(decoding, ace_gives_the_smallest_step) {
    session s;
    open_without_option(s);
    send_segments(s, 10);
    s.inject({.ack = 2001, .ace = 7});
    EXPECT_EQ(s.report().reported.ce_packets, 2U);
    s.inject({.ack = 6001, .ace = 3});
    EXPECT_EQ(s.report().reported.ce_packets, 6U);
}

TEST(decoding, superseded_acks_are_ignored) {
    session s;
    open_without_option(s);
    send_segments(s, 10);
    s.wait(10ms).inject({.ack = 2001, .ace = 7});
    s.inject({.ack = 1001, .ace = 0});
    s.inject({.ack = 2001, .ace = 6});
    s.inject({.ack = 2001, .ace = 1, .sack = blocks{{3001, 5001}}});
    s.inject({.ack = 2001, .ace = 0, .sack = blocks{{3001, 4001}}});
    EXPECT_EQ(s.report().reported.ce_packets, 4U);
    EXPECT_EQ(s.counter("ecn", "superseded_acks"), 3U);
}

TEST(decoding, an_older_timestamp_supersedes_an_ack_that_has_nothing_new) {
    session s;
    open_without_option(s);
    s.inject({.ace = 7, .timestamp = 900'000'020});
    EXPECT_EQ(s.report().reported.ce_packets, 2U);
    // Beyond a hole, a timestamp does not become the one that PAWS tests.
    s.inject({.seq = 101, .ace = 4, .timestamp = 900'000'040});
    EXPECT_EQ(s.report().reported.ce_packets, 7U);
    s.inject({.seq = 101, .ace = 7, .timestamp = 900'000'030});
    EXPECT_EQ(s.report().reported.ce_packets, 7U);
    EXPECT_EQ(s.counter("ecn", "superseded_acks"), 1U);
}

TEST(decoding, later_data_proves_a_large_step) {
    session s({.timestamps = false});
    open_without_option(s);
    s.inject({.len = 100, .ace = 5});
    s.inject({.len = 100, .ace = 3});
    EXPECT_EQ(s.report().reported.ce_packets, 6U);
    s.inject({.seq = 301, .len = 100, .ace = 5});
    s.inject({.seq = 201, .len = 100, .ace = 4});
    EXPECT_EQ(s.report().reported.ce_packets, 8U) << "the last was overtaken";
}

TEST(decoding, more_marks_than_segments_are_believed) {
    session s;
    s.open_as_server();
    send_segments(s, 2);
    s.wait(10ms).inject({.ack = 1001, .ace = 1, .option = order0{1001}});
    EXPECT_EQ(s.report().reported.ce_packets, 4U);
    s.wait(10ms).inject({.ace = 7, .option = order0{1001}});
    EXPECT_EQ(s.report().reported.ce_packets, 10U);
}

TEST(decoding, missing_acks_are_assumed_to_hide_a_wrap_where_marks_make_it_likely) {
    struct row {
        uint32_t marks_before;  // of four segments
        uint32_t segments;
        uint32_t step;
        uint32_t marks;
    };
    for (const row& r : {row{0, 9, 2, 2},
                         {0, 10, 2, 10},
                         {0, 8, 0, 0},
                         {0, 20, 1, 1},
                         {4, 7, 0, 0},
                         {4, 8, 0, 8},
                         {4, 20, 4, 20}}) {
        session s(with_window_of(30));
        open_without_option(s);
        send_segments(s, 30);
        s.inject({.ack = 4001, .ace = 5 + r.marks_before});
        s.inject({.ack = 4001 + r.segments * 1000, .ace = 5 + r.marks_before + r.step});
        EXPECT_EQ(s.report().reported.ce_packets, r.marks_before + r.marks);
        EXPECT_EQ(s.counter("ecn", "assumed_ace_wraps"), r.marks >= 8 ? 1U : 0U);
    }
}

TEST(decoding, a_pair_of_marks_hides_no_wrap_on_a_path_that_marks_singly) {
    session s(with_window_of(60));
    open_without_option(s);
    send_segments(s, 60);
    s.inject({.ack = 15'001, .ace = 6});
    s.inject({.ack = 30'001, .ace = 6});
    s.inject({.ack = 45'001, .ace = 0});
    EXPECT_EQ(s.report().reported.ce_packets, 3U);
}

TEST(decoding, segments_that_had_duplicate_acks_hide_no_wrap) {
    session s(with_window_of(32, {.sack = false}));
    open_without_option(s);
    send_segments(s, 32);
    s.wait(10ms).inject({.ack = 2001});
    for (int duplicate = 0; duplicate < 29; ++duplicate) {
        s.inject({.ack = 2001});
    }
    s.wait(10ms).inject({.ack = 32'001});
    EXPECT_EQ(s.report().reported.ce_packets, 0U);
}

TEST(acking, a_pure_ack_without_marks_draws_no_ack) {
    for (const bool option : {false, true}) {
        session s({.ecn = {.accecn_option = option}});
        s.open_as_server();
        s.inject_burst(std::vector<segment>(7, {.len = 100, .ecn = ect0}));
        s.wait(100ms).take_sent();
        s.inject({});
        s.expect_silence_for(100ms);
    }
}

TEST(decoding, wraps_in_long_acks_are_counted_once_everything_proves_to_be_marked) {
    session s(with_window_of(100));
    open_without_option(s);
    send_segments(s, 100);
    for (const uint32_t ack : {5001, 10'001, 16'001}) {
        s.inject({.ack = ack, .ace = 5});
    }
    s.inject({.ack = 32'001, .ace = 6});
    s.inject({.ack = 48'001, .ace = 6});
    s.inject({.ack = 64'001, .ace = 6});
    EXPECT_EQ(s.report().reported.ce_packets, 1U);
    s.inject({.ack = 77'001, .ace = 3});
    EXPECT_EQ(s.report().reported.ce_packets, 1U + 13U);
    s.inject({.ack = 80'001, .ace = 6});
    EXPECT_EQ(s.report().reported.ce_packets, 9U + 16U + 16U + 13U + 3U);
}

// Sends and acknowledges short segments until one leaves as CE.
void send_until_deliberate_mark(session& s) {
    for (int sent = 0; sent < 30 && mark_on_data(s) != ce; ++sent) {
        const auto marked = static_cast<uint32_t>(s.report().reported.ce_bytes);
        s.wait(10ms).inject({.ack = s.sent_up_to(), .option = order0{s.sent_up_to() - marked, marked}});
    }
}

TEST(feedback_check, honest_report_costs_no_window) {
    session s({.ecn = {.feedback_check = 10}});
    s.open_as_server();
    for (uint32_t marks = 1; marks <= 3; ++marks) {
        send_until_deliberate_mark(s);
        s.inject({.ack = s.sent_up_to(),
                  .ace = 5 + marks,
                  .option = order0{s.sent_up_to() - marks * 100, marks * 100}});
    }
    EXPECT_EQ(s.counter("ecn", "deliberate_marks"), 3U);
    EXPECT_GE(window_of(s), 10'000U);
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(feedback_check, concealed_mark_stops_ect) {
    session s({.ecn = {.feedback_check = 10}});
    s.open_as_server();
    send_until_deliberate_mark(s);
    s.inject({.ack = s.sent_up_to(), .option = order0{s.sent_up_to()}});
    EXPECT_EQ(s.fallbacks(), "mark_concealed");
    EXPECT_EQ(mark_on_data(s), not_ect);
}

TEST(feedback_check, lost_mark_proves_nothing) {
    session s({.ecn = {.feedback_check = 10}});
    s.open_as_server();
    send_until_deliberate_mark(s);
    s.wait_for_segment().expect({.len = 100, .ecn = not_ect});
    s.inject({.ack = s.sent_up_to(), .option = order0{s.sent_up_to() - 100}});
    EXPECT_EQ(s.fallbacks(), "");
}

}  // namespace
}  // namespace aceline::script
