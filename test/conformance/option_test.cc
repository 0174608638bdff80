// Section 3.2.3 and appendix A.1.
#include "test/conformance/support.h"

namespace aceline::script {
namespace {

// The option on the ACK for one more segment.
accecn_fields option_after(session& s, ecn::codepoint mark, uint32_t length = 100) {
    s.inject({.len = length, .ecn = mark});
    return s.wait(30ms).expect({.len = 0}).option.value_or(no_option);
}

TEST(option_format, has_every_counter_that_ever_changed) {
    session s;
    s.open_as_server();
    EXPECT_EQ(option_after(s, ect0), (order0{101}));
    EXPECT_EQ(option_after(s, ect0), (order0{201}));
    EXPECT_EQ(option_after(s, ce), (order0{201, 100}));
    EXPECT_EQ(option_after(s, ect0), (order0{301, 100}));
    EXPECT_EQ(option_after(s, ect1), (order1{101, 100, 301}));
    EXPECT_EQ(option_after(s, not_ect), (order0{301, 100, 101}));
}

TEST(option_format, order_follows_the_codepoint_in_use) {
    session s;
    s.open_as_server();
    EXPECT_EQ(option_after(s, ce), (order0{1, 100}));
    EXPECT_EQ(option_after(s, ect1), (order1{101, 100}));
}

TEST(option_format, table_5_every_length_and_order_is_read) {
    const std::vector<std::pair<accecn_fields, ecn::mark_counts>> rows{
        {order0{1001, 2000, 3001}, {2, 2000, 1000, 3000}},
        {order1{1001, 2000, 3001}, {2, 2000, 3000, 1000}},
        {order0{1001, 2000}, {2, 2000, 1000, 0}},
        {order1{1001, 2000}, {2, 2000, 0, 1000}},
        {order0{1001}, {2, 0, 1000, 0}},
        {order1{1001}, {2, 0, 0, 1000}},
        {order0{}, {2, 0, 0, 0}},
        {order1{}, {2, 0, 0, 0}}};
    for (const auto& [option, counts] : rows) {
        session s;
        s.open_as_server();
        send_segments(s, 6);
        s.inject({.ack = 6001, .ace = 7, .option = option});
        EXPECT_EQ(s.report().reported, counts);
    }
}

TEST(option_format, other_lengths_give_their_whole_fields) {
    session s;
    s.open_as_server();
    send_segments(s, 3);
    s.inject({.ack = 1001, .more_options = {172, 7, 0, 0x03, 0xe9, 0xff, 0xff}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ect0_bytes = 1000}));
    s.inject({.ack = 2001, .more_options = {174, 15, 0, 0x03, 0xe9, 0, 0, 0, 0, 0x03, 0xe9, 1, 2, 3, 4}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ect0_bytes = 1000, .ect1_bytes = 1000}));
}

TEST(option_format, fields_hold_the_low_24_bits) {
    session s;
    s.open_as_server();
    constexpr uint32_t length = 20'000;
    for (int i = 0; i < 840; ++i) {
        s.inject({.len = length, .ecn = ect0});
    }
    s.wait(30ms);
    EXPECT_EQ(s.take_sent().back().option, (order0{840 * length + 1 - (1U << 24)}));
}

TEST(option_decoding, counters_are_followed_across_their_wrap) {
    session s;
    s.open_as_server({.ace = 0b111}, {.ace = 0b010, .option = order0{0xffff00, 0xfffff0, 1}});
    send_segments(s, 2);
    s.inject({.ack = 2001, .ace = 6, .option = order0{1000 - 0x100, 1000 - 0x10}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{1, 1000, 1000, 0}));
}

TEST(option_decoding, superseded_option_is_ignored) {
    session s;
    s.open_as_server();
    send_segments(s, 10);
    s.inject({.ack = 1001, .ace = 7, .option = order0{1001, 2000}, .sack = blocks{{4001, 6001}}});
    s.inject({.ack = 1, .ace = 5, .option = order0{1, 0}});
    s.inject({.ack = 1001, .ace = 6, .option = order0{1001, 1000}, .sack = blocks{{2001, 3001}}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{2, 2000, 1000, 0}));
}

TEST(option_decoding, eceb_settles_how_often_ace_wrapped) {
    struct row {
        uint32_t step;
        uint32_t ce_bytes;
        uint32_t marks;
    };
    for (const row& r :
         {row{0, 0, 0}, {0, 1000, 8}, {2, 1000, 2}, {7, 6990, 7}, {2, 10'000, 10}, {3, 19'000, 19}}) {
        session s(with_window_of(30));
        s.open_as_server();
        send_segments(s, 30);
        s.inject({.ack = 2001, .option = order0{2001}});
        s.inject({.ack = 22'001, .ace = 5 + r.step, .option = order0{22'001 - r.ce_bytes, r.ce_bytes}});
        EXPECT_EQ(s.report().reported.ce_packets, r.marks);
        EXPECT_EQ(s.fallbacks(), "");
    }
}

TEST(option_decoding, ace_stays_in_step_for_acks_without_the_option) {
    session s(with_window_of(40));
    s.open_as_server();
    send_segments(s, 40);
    s.inject({.ack = 10'001, .ace = 7, .option = order0{1, 10'000}});
    s.inject({.ack = 12'001, .ace = 0});
    EXPECT_EQ(s.report().reported.ce_packets, 11U);
    s.inject({.ack = 32'001, .ace = 4});
    EXPECT_EQ(s.report().reported.ce_packets, 31U) << "two wraps assumed";
    s.inject({.ack = 33'001, .ace = 4, .option = order0{18'001, 15'000}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{15, 15'000, 18'000, 0}));
}

TEST(option_decoding, ce_bytes_without_ce_packets_stop_ect) {
    session s;
    s.open_as_server();
    send_segments(s, 2);
    s.inject({.ack = 2001, .ace = 5, .option = order0{1001, 1000}});
    EXPECT_EQ(s.fallbacks(), "ace_inconsistent");
    EXPECT_LT(window_of(s), 10'000U);
    EXPECT_EQ(mark_on_data(s), not_ect);
}

TEST(option_path, is_tested_on_the_syn_ack_the_third_ack_and_the_first_data) {
    session server;
    server.inject({.flags = syn, .ace = 0b111});
    server.expect({.flags = syn_ack, .option = order0{1, 0, 1}});

    session client;
    client.connect();
    client.expect({.flags = syn, .option = no_option});
    client.inject({.flags = syn_ack, .ace = 0b010});
    client.expect({.len = 0, .option = order0{1, 0, 1}});
    client.write(1988);
    client.expect({.len = 988, .option = order0{1, 0, 1}});
    client.expect({.len = 1000, .option = no_option});
}

TEST(option_path, option_on_a_syn_is_ignored) {
    session s;
    s.open_as_server({.ace = 0b111, .option = order0{0, 77, 0}});
    send_segments(s, 1);
    s.inject({.ack = 1001, .option = order0{1001, 0}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ect0_bytes = 1000}));
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(option_path, repeated_syn_gets_no_option) {
    session s;
    s.inject({.flags = syn, .ace = 0b111});
    s.expect({.flags = syn_ack, .option = order0{1, 0, 1}});
    s.at(500ms).inject({.flags = syn, .ace = 0b111});
    s.expect({.flags = syn_ack, .ace = 0b010, .option = no_option});
}

TEST(option_path, syn_repeated_before_any_answer_is_no_sign_of_loss) {
    session s({.hold_syn = true});
    s.inject({.flags = syn, .ace = 0b111});
    s.at(1s).inject({.flags = syn, .ace = 0b111});
    s.accept();
    s.expect({.flags = syn_ack, .option = order0{1, 0, 1}});
}

TEST(option_path, lost_first_data_is_sent_again_without_it) {
    session s;
    s.open_as_client();
    s.write(100);
    s.expect({.seq = 1, .option = order0{1, 0, 1}});
    s.wait_for_segment().expect({.seq = 1, .len = 100, .option = no_option});
    EXPECT_EQ(s.fallbacks(), "option_lost");
    EXPECT_EQ(option_after(s, ce), no_option);

    s.inject({.ack = 101, .ace = 6, .option = order0{1, 100}});
    EXPECT_EQ(s.report().reported.ce_bytes, 100U) << "arriving options are still read";
}

TEST(option_path, first_data_that_was_only_delayed_costs_no_fall_back) {
    for (const bool delayed : {true, false}) {
        session s;
        s.open_as_client();
        s.write(100);
        const segment original = s.expect({.seq = 1, .option = order0{1, 0, 1}});
        const segment probe = s.wait_for_segment().expect({.seq = 1, .option = no_option});
        s.inject(
            {.ack = 101, .option = order0{101}, .timestamp_echo = (delayed ? original : probe).timestamp});
        EXPECT_EQ(s.fallbacks(), delayed ? "" : "option_lost");
        EXPECT_EQ(s.counter("ecn_fallback", "option_lost"), delayed ? 0U : 1U);
        EXPECT_EQ(option_after(s, ect0) != no_option, delayed);
    }
}

TEST(option_path, without_timestamps_the_answer_to_the_copy_shows_the_delay) {
    session s({.timestamps = false});
    s.open_as_client();
    s.write(100);
    s.take_sent();
    s.wait_for_segment().expect({.seq = 1, .option = no_option});
    s.inject({.ack = 101, .option = order0{101}});
    EXPECT_EQ(s.fallbacks(), "option_lost");
    s.inject({.ack = 101, .option = order0{101}, .sack = blocks{{1, 101}}});
    EXPECT_EQ(s.fallbacks(), "");
    EXPECT_EQ(s.counter("ecn_fallback", "option_lost"), 0U);
}

TEST(option_path, repeated_third_ack_goes_without_it_and_proves_nothing) {
    session s;
    s.open_as_client();
    s.wait(1s).inject({.flags = syn_ack, .ace = 0b010});
    s.expect({.ace = 0b010, .option = no_option});
    EXPECT_EQ(option_after(s, ect0), (order0{101}));
    s.wait(200ms).inject({.seq = 1, .len = 100});
    s.expect({.option = order0{101}});
    s.wait(200ms).inject({.seq = 1, .len = 100});
    s.expect({.option = no_option});
}

// The first SYN/ACK is lost, and 32 ACKs go without the option. Returns the timestamp of the last.
uint32_t run_up_to_the_retest(session& s) {
    s.inject({.flags = syn, .ace = 0b111});
    s.at(1100ms).take_sent();
    s.inject({.ace = 0b010, .option = order0{1, 0, 1}});
    segment last;
    for (int i = 0; i < 32; ++i) {
        s.inject({.len = 100, .ecn = ect0});
        last = s.wait(30ms).expect({.option = no_option});
    }
    EXPECT_EQ(option_after(s, ect0), (order0{3301}));
    return last.timestamp.value_or(0);
}

TEST(option_path, is_retested_once_and_then_given_up) {
    session s;
    const uint32_t last_to_arrive = run_up_to_the_retest(s);
    s.wait(200ms).inject({.seq = 3201, .len = 100, .timestamp_echo = last_to_arrive});
    s.expect({.option = no_option});
    for (int i = 0; i < 300; ++i) {
        ASSERT_EQ(option_after(s, ect0), no_option);
    }
    EXPECT_EQ(s.fallbacks(), "option_lost option_blocked");
}

TEST(option_path, retest_is_passed_once_a_timestamp_is_echoed) {
    session s;
    run_up_to_the_retest(s);
    option_after(s, ect0);
    s.wait(200ms).inject({.seq = 3301, .len = 100});
    s.expect({.option = order0{3401}});
    EXPECT_EQ(s.fallbacks(), "option_lost");
}

TEST(option_path, acknowledged_data_that_keeps_coming_shows_lost_acks) {
    session s;
    s.open_as_server();
    option_after(s, ect0);
    for (int i = 0; i < 3; ++i) {
        s.wait(200ms).inject({.seq = 1, .len = 100});
        s.expect({.option = order0{101}});
    }
    s.wait(200ms).inject({.seq = 1, .len = 100});
    s.expect({.option = no_option});
    EXPECT_EQ(s.fallbacks(), "option_lost");
}

TEST(option_path, absent_option_does_not_stop_ours_and_may_come_later) {
    for (const bool as_client : {true, false}) {
        session s;
        as_client ? s.open_as_client({.ace = 0b010}) : open_without_option(s);
        EXPECT_EQ(s.fallbacks(), "option_absent");
        EXPECT_EQ(option_after(s, ect0), (order0{101}));
        mark_on_data(s);
        s.inject({.ack = 101, .option = order0{101}});
        EXPECT_EQ(s.report().reported.ect0_bytes, 100U);
        EXPECT_EQ(s.fallbacks(), "");
    }
}

TEST(option_path, zeroed_option_is_ignored_and_ace_read_conservatively) {
    for (const accecn_fields& zeroed :
         std::vector<accecn_fields>{order0{0, 0, 0}, order1{0}, order0{1, 0, 0}}) {
        session s(with_window_of(20));
        s.open_as_server({.ace = 0b111}, {.ace = 0b010, .option = zeroed});
        EXPECT_EQ(s.fallbacks(), "option_zeroed");
        send_segments(s, 20);
        s.inject({.ack = 2001, .option = order0{2001, 0, 1}});
        s.inject({.ack = 12'001, .ace = 7, .option = order0{10'001, 2000, 1}});
        EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ce_packets = 10}));
    }
    session client;
    client.open_as_client({.ace = 0b010, .option = order0{0, 0, 0}});
    EXPECT_EQ(client.fallbacks(), "option_zeroed");
}

TEST(option_path, other_first_values_are_accepted) {
    session s;
    s.open_as_client({.ace = 0b010, .option = order0{500, 600, 700}});
    mark_on_data(s);
    s.inject({.ack = 101, .option = order0{600, 600, 700}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ect0_bytes = 100}));
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(option_path, the_answer_to_a_window_probe_passes_a_path_that_blocks_it) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    s.inject({.seq = 0});
    s.expect({.ack = 1, .ecn = not_ect, .option = no_option});
}

TEST(option_path, profile_can_switch_it_off) {
    session s({.ecn = {.accecn_option = false}});
    s.inject({.flags = syn, .ace = 0b111});
    s.expect({.flags = syn_ack, .ace = 0b010, .option = no_option});
    s.inject({.ace = 0b010});
    EXPECT_EQ(option_after(s, ce), no_option);
}

TEST(option_space, third_sack_block_gives_way_but_not_the_second) {
    session s;
    s.open_as_server();
    s.inject({.seq = 101, .len = 100, .ecn = ect0});
    s.inject({.seq = 301, .len = 100, .ecn = ce});
    s.take_sent();
    s.inject({.seq = 501, .len = 100, .ecn = ect1});
    s.expect({.option = order1{101, 100, 101}, .sack = blocks{{501, 601}, {301, 401}}, .timestamps = true});
}

TEST(option_space, unchanged_fields_are_cut_and_changed_ones_never) {
    session s;
    s.open_as_server();
    option_after(s, ect1);
    option_after(s, ect0);
    option_after(s, ect0);
    s.inject({.len = 100, .ecn = ect0});
    s.write(992);
    s.expect({.len = 992, .ack = 401, .option = order0{301, 0}});
    s.inject({.len = 100, .ecn = ect0});
    s.write(999);
    s.expect({.len = 999, .ack = 501, .option = no_option});
    s.write(100);
    s.expect({.len = 100, .option = order0{401, 0, 101}});
}

TEST(option_space, data_carries_it_only_while_counters_change) {
    session s;
    s.open_as_server();
    s.inject({.len = 100, .ecn = ect0});
    s.write(100);
    s.expect({.len = 100, .ack = 101, .option = order0{101}});
    s.write(100);
    s.expect({.len = 100, .option = no_option});
}

TEST(option_space, news_goes_on_a_pure_ack_before_a_full_segment) {
    session s;
    s.open_as_server();
    option_after(s, ect0);
    s.inject({.len = 100, .ecn = ect1});
    s.write(1000);
    s.expect({.len = 0, .option = order1{101, 0, 101}});
    s.expect({.len = 1000, .option = no_option});
    s.inject({.len = 100, .ecn = ect1});
    s.write(1000);
    s.expect({.len = 0, .option = order1{201, 0, 101}});
    s.expect({.len = 1000});
    s.inject({.ack = 2001});

    option_after(s, ce);
    option_after(s, ce);
    s.inject({.len = 100, .ecn = ce});
    s.write(1000);
    s.expect({.len = 0, .option = order0{101, 300, 201}});
    s.expect({.len = 1000});
}

TEST(option_space, growing_counter_is_repeated_every_eight_segments_beside_full_data) {
    session s;
    s.open_as_server();
    option_after(s, ect0);
    for (uint32_t count = 1; count <= 16; ++count) {
        s.inject({.len = 100, .ack = s.sent_up_to(), .ecn = ect0});
        s.write(1000);
        if (count % 8 == 0) {
            s.expect({.len = 0, .option = order0{101 + count * 100}});
        }
        s.expect({.len = 1000, .option = no_option});
    }
}

}  // namespace
}  // namespace aceline::script
