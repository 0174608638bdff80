// Sections 3.1 and 5.1.
#include "test/conformance/support.h"

namespace aceline::script {
namespace {

using ecn::mode;

TEST(negotiation, syn_asks_for_accecn_without_the_option) {
    session s;
    s.connect();
    s.expect({.flags = syn, .ace = 0b111, .ecn = not_ect, .option = no_option, .sack_permitted = true});
    EXPECT_EQ(s.report().feedback, mode::off) << "no mode before the SYN/ACK";
}

TEST(negotiation, syn_has_one_of_three_combinations) {
    for (const auto& [most, flags] :
         {std::pair{mode::off, 0b000U}, {mode::classic, 0b011}, {mode::accecn, 0b111}}) {
        session s({.ecn = {.feedback = most}});
        s.connect();
        s.expect({.flags = syn, .ace = flags});
    }
}

TEST(negotiation, table_2_syn_ack_reports_the_mark_on_the_syn) {
    for (const auto& [mark, flags] :
         {std::pair{not_ect, 0b010U}, {ect1, 0b011}, {ect0, 0b100}, {ce, 0b110}}) {
        session s;
        s.inject({.flags = syn, .ace = 0b111, .ecn = mark});
        s.expect({.flags = syn_ack, .ace = flags, .ecn = not_ect});
        EXPECT_EQ(s.report().feedback, mode::accecn);
    }
}

TEST(negotiation, table_2_server) {
    struct row {
        mode most;
        uint32_t syn_flags;
        uint32_t syn_ack_flags;
        mode result;
    };
    for (const row& r : {row{mode::accecn, 0b111, 0b010, mode::accecn},
                         {mode::accecn, 0b011, 0b001, mode::classic},
                         {mode::accecn, 0b000, 0b000, mode::off},
                         {mode::classic, 0b111, 0b001, mode::classic},
                         {mode::classic, 0b011, 0b001, mode::classic},
                         {mode::classic, 0b001, 0b000, mode::off},
                         {mode::off, 0b111, 0b000, mode::off},
                         {mode::off, 0b011, 0b000, mode::off}}) {
        session s({.ecn = {.feedback = r.most}});
        s.inject({.flags = syn, .ace = r.syn_flags});
        s.expect({.flags = syn_ack, .ace = r.syn_ack_flags});
        s.inject({.ace = r.result == mode::accecn ? 0b010 : 0});
        EXPECT_EQ(s.report().feedback, r.result);
        EXPECT_EQ(mark_on_data(s), r.result == mode::off ? not_ect : ect0);
        EXPECT_EQ(s.counter("ecn", "negotiated_" + std::string(name_of(r.result))), 1U);
    }
}

TEST(negotiation, table_2_client) {
    for (const auto& [flags, result] : {std::pair{0b010U, mode::accecn},
                                        {0b011, mode::accecn},
                                        {0b100, mode::accecn},
                                        {0b110, mode::accecn},
                                        {0b001, mode::classic},
                                        {0b000, mode::off},
                                        {0b111, mode::off}}) {
        session s;
        s.open_as_client({.ace = flags});
        EXPECT_EQ(s.report().feedback, result) << flags;
    }
}

TEST(negotiation, classic_client_never_enters_accecn) {
    for (const uint32_t flags : {0b010, 0b011, 0b100, 0b110}) {
        session s(classic_only);
        s.open_as_client({.ace = flags});
        EXPECT_EQ(s.report().feedback, mode::off);
    }
}

TEST(negotiation, reserved_syn_is_taken_for_accecn) {
    for (const uint32_t flags : {0b001, 0b010, 0b100, 0b101, 0b110}) {
        session s;
        s.inject({.flags = syn, .ace = flags});
        s.expect({.flags = syn_ack, .ace = 0b010});
        EXPECT_EQ(s.report().feedback, mode::accecn);
    }
}

TEST(negotiation, reserved_syn_ack_means_the_syn_arrived_unchanged) {
    for (const settings& config : {settings{}, ecn_plus_plus}) {
        session s(config);
        s.open_as_client({.ace = 0b101, .option = order0{1, 0, 1}});
        EXPECT_EQ(s.report().feedback, mode::accecn);
        EXPECT_EQ(s.fallbacks(), "");
        EXPECT_EQ(window_of(s), 10'000U);
        EXPECT_EQ(mark_on_data(s), ect0);
    }
}

TEST(negotiation, duplicates_are_reported_with_dsack) {
    session s;
    s.open_as_server();
    s.inject({.seq = 1, .len = 1000});
    s.expect({.ack = 1001});
    s.inject({.seq = 1, .len = 1000});
    s.expect({.ack = 1001, .sack = blocks{{1, 1001}}});
}

TEST(negotiation, simultaneous_open_answers_as_a_server_would) {
    struct row {
        uint32_t syn_flags;
        ecn::codepoint mark;
        uint32_t syn_ack_flags;
        uint32_t their_syn_ack_flags;
        mode result;
    };
    for (const row& r : {row{0b111, ect0, 0b100, 0b010, mode::accecn},
                         {0b011, not_ect, 0b001, 0b001, mode::classic},
                         {0b000, not_ect, 0b000, 0b000, mode::off}}) {
        session s;
        s.connect();
        s.expect({.flags = syn, .ace = 0b111});
        s.inject({.flags = syn, .ace = r.syn_flags, .ecn = r.mark});
        s.expect({.flags = syn_ack, .ace = r.syn_ack_flags});
        s.inject({.flags = syn_ack, .ace = r.their_syn_ack_flags});
        s.expect({.flags = ack, .ace = r.result == mode::accecn ? 0b010 : 0});
        s.inject({.ace = r.result == mode::accecn ? 0b010 : 0});
        EXPECT_EQ(s.report().feedback, r.result);
        EXPECT_EQ(s.report().reported.ce_packets, 0U);
    }
}

TEST(negotiation, syn_in_time_wait_negotiates_afresh) {
    session s;
    s.open_as_server();
    s.shutdown();
    s.inject({.flags = fin_ack, .ack = 2});
    s.take_sent();
    s.wait(1s).inject({.flags = syn, .seq = 5000, .ace = 0b011});
    s.expect({.flags = syn_ack, .ack = 5001, .ace = 0b001, .option = no_option});
}

TEST(syn_fallback, tries_accecn_twice_then_clears_the_flags) {
    session s;
    s.connect();
    s.expect({.flags = syn, .ace = 0b111, .time = 0s});
    const seq32 isn = s.our_isn();
    s.expect({.flags = syn, .ace = 0b111, .time = 1s});
    s.expect({.flags = syn, .ace = 0b000, .time = 3s});
    s.expect({.flags = syn, .ace = 0b000, .time = 7s});
    EXPECT_EQ(s.our_isn(), isn);
    EXPECT_EQ(s.fallbacks(), "syn_timeout");
    EXPECT_EQ(s.counter("ecn_fallback", "syn_timeout"), 1U);
}

// RFC 6298 section 5.7.
TEST(syn_fallback, a_lost_syn_without_a_sample_leaves_an_rto_of_three_seconds) {
    for (const bool as_client : {true, false}) {
        session s({.timestamps = false});
        as_client ? s.connect() : s.inject({.flags = syn, .ace = 0b111});
        s.at(1100ms).inject({.flags = as_client ? syn_ack : ack, .ace = 0b010});
        s.write(100);
        s.take_sent();
        s.expect({.seq = 1, .len = 100, .time = 4100ms});
    }
}

// One connection over a path that drops all but plain SYNs. Returns its first SYN.
segment connect_past_blockage(session& s) {
    s.wait(10s).start_over();
    s.connect();
    const segment first = s.expect({.flags = syn});
    for (segment next = first; next.ace.value_or(0) != 0;) {
        next = s.wait_for_segment().expect({.flags = syn});
    }
    s.inject({.flags = syn_ack});
    s.start_over();
    return first;
}

TEST(syn_fallback, cache_gives_up_only_after_repeated_failure_and_expires) {
    session s;
    for (const uint32_t flags : {0b111, 0b111, 0b111, 0b011, 0b011, 0b011, 0b000}) {
        EXPECT_EQ(connect_past_blockage(s).ace, flags);
    }
    EXPECT_EQ(s.counter("ecn_fallback", "syn_cached"), 4U);
    s.wait(30min);
    EXPECT_EQ(connect_past_blockage(s).ace, 0b111U);
}

TEST(syn_fallback, one_success_clears_the_failures) {
    session s;
    for (int round = 0; round < 3; ++round) {
        EXPECT_EQ(connect_past_blockage(s).ace, 0b111U);
        EXPECT_EQ(connect_past_blockage(s).ace, 0b111U);
        s.open_as_client();
        s.start_over();
    }
}

TEST(syn_fallback, server_that_never_answers_is_not_held_against_accecn) {
    session s;
    for (int attempt = 0; attempt < 5; ++attempt) {
        s.connect();
        s.expect({.flags = syn, .ace = 0b111});
        s.wait(20s).start_over();
    }
}

TEST(syn_fallback, tries_accecn_without_ect_before_clearing_the_flags) {
    session s(ecn_plus_plus);
    s.connect();
    s.expect({.flags = syn, .ace = 0b111, .ecn = ect0, .time = 0s});
    s.expect({.flags = syn, .ace = 0b111, .ecn = ect0, .time = 1s});
    s.expect({.flags = syn, .ace = 0b111, .ecn = not_ect, .time = 3s});
    s.expect({.flags = syn, .ace = 0b000, .ecn = not_ect, .time = 7s});
}

TEST(syn_fallback, a_path_that_drops_ect_syns_keeps_accecn_and_is_remembered) {
    session s(ecn_plus_plus);
    for (int connection = 0; connection < 3; ++connection) {
        s.connect();
        s.wait(3500ms).inject({.flags = syn_ack, .ace = 0b010, .option = order0{1, 0, 1}});
        EXPECT_EQ(s.report().feedback, mode::accecn);
        EXPECT_EQ(s.fallbacks(), "syn_timeout");
        EXPECT_EQ(mark_on_data(s), ect0);
        s.start_over();
        s.wait(10s).take_sent();
    }
    s.connect();
    s.expect({.flags = syn, .ace = 0b111, .ecn = not_ect});
}

TEST(syn_fallback, ect_is_given_up_before_accecn) {
    session s(ecn_plus_plus);
    for (const ecn::codepoint mark : {ect0, ect0, ect0, not_ect}) {
        const segment first = connect_past_blockage(s);
        EXPECT_EQ(first.ecn, mark);
        EXPECT_EQ(first.ace, 0b111U);
    }
}

TEST(mixed_handshake, client_that_fell_back_may_still_use_accecn_and_ect) {
    session s;
    s.connect();
    s.at(3500ms).take_sent();
    s.inject({.flags = syn_ack, .ace = 0b010, .option = order0{1, 0, 1}});
    s.expect({.flags = ack, .ace = 0b010});
    EXPECT_EQ(mark_on_data(s), ect0);
    EXPECT_TRUE(feeds_back_ce(s));
}

TEST(mixed_handshake, client_keeps_its_mode_whatever_syn_ack_follows) {
    for (const uint32_t later_flags : {0b000, 0b001}) {
        session s;
        s.open_as_client();
        s.inject({.flags = syn_ack, .ace = later_flags});
        s.expect({.flags = ack, .ace = 5});
        EXPECT_EQ(s.report().feedback, mode::accecn);
        EXPECT_EQ(mark_on_data(s), ect0);
    }
    session s;
    s.open_as_client({.ace = 0b000});
    s.inject({.flags = syn_ack, .ace = 0b010});
    s.expect({.flags = ack, .ace = 0});
    EXPECT_EQ(s.report().feedback, mode::off);
}

TEST(mixed_handshake, syn_is_ignored_once_established) {
    session s;
    s.open_as_server();
    s.inject({.flags = syn, .ace = 0b011});
    s.expect({.flags = ack, .ace = 5});
    s.wait(1s).inject({.flags = syn, .ace = 0b000});
    EXPECT_EQ(mark_on_data(s), ect0);
}

TEST(mixed_handshake, classic_and_accecn_syns_draw_a_reset) {
    for (const auto& [first, second] : {std::pair{0b111U, 0b011U}, {0b011, 0b111}}) {
        session s;
        s.inject({.flags = syn, .ace = first});
        s.expect({.flags = syn_ack});
        s.inject({.flags = syn, .ace = second});
        EXPECT_NE(s.expect({}).flags.value_or(0) & rst, 0);
        EXPECT_EQ(s.closed(), tcp::close_reason::protocol_error);
        EXPECT_EQ(s.counter("ecn", "mixed_handshakes"), 1U);
    }
}

// The first SYN/ACK ends the handshake, so only a simultaneous open can be in AccECN mode before it.
TEST(mixed_handshake, classic_syn_ack_in_accecn_mode_draws_a_reset) {
    session s;
    s.connect();
    s.inject({.flags = syn, .ace = 0b111});
    s.take_sent();
    s.inject({.flags = syn_ack, .ace = 0b001});
    EXPECT_NE(s.expect({}).flags.value_or(0) & rst, 0);
}

TEST(mixed_handshake, syn_ack_reports_the_latest_syn) {
    session s;
    s.inject({.flags = syn, .ace = 0b111, .ecn = ce});
    s.expect({.flags = syn_ack, .ace = 0b110});
    s.at(100ms).inject({.flags = syn, .ace = 0b111, .ecn = ect1});
    s.expect({.flags = syn_ack, .ace = 0b011});
    s.expect({.flags = syn_ack, .ace = 0b011, .time = 1s});
}

TEST(mixed_handshake, server_that_saw_a_plain_syn_keeps_accecn_without_ect) {
    session s(ecn_plus_plus);
    s.inject({.flags = syn, .ace = 0b111, .ecn = ect0});
    s.expect({.flags = syn_ack, .ace = 0b100, .ecn = ect0});
    s.wait(500ms).inject({.flags = syn, .ace = 0b000});
    s.expect({.flags = syn_ack, .ace = 0b010, .ecn = not_ect});
    s.inject({.ace = 0b010, .option = order0{1, 0, 1}});
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_TRUE(feeds_back_ce(s));
    EXPECT_TRUE(responds_to(s, 6));
    EXPECT_EQ(s.fallbacks(), "plain_handshake option_lost");
}

TEST(mixed_handshake, server_without_ecn_stays_without) {
    session s;
    s.inject({.flags = syn, .ace = 0b000});
    s.expect({.flags = syn_ack, .ace = 0b000});
    s.inject({.flags = syn, .ace = 0b111});
    s.expect({.flags = syn_ack, .ace = 0b000, .option = no_option});
}

TEST(mixed_handshake, syn_ack_drops_the_option_then_the_flags) {
    session s;
    s.inject({.flags = syn, .ace = 0b111});
    s.expect({.flags = syn_ack, .ace = 0b010, .option = order0{1, 0, 1}, .time = 0s});
    s.expect({.flags = syn_ack, .ace = 0b010, .option = no_option, .time = 1s});
    s.expect({.flags = syn_ack, .ace = 0b000, .option = no_option, .time = 3s});
    s.inject({.ace = 0b010, .option = order0{1, 0, 1}});
    EXPECT_EQ(s.report().feedback, mode::accecn);
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_TRUE(feeds_back_ce(s));
    EXPECT_EQ(s.fallbacks(), "syn_ack_timeout plain_handshake option_lost");
}

TEST(accecn_mode, arriving_ect_does_not_switch_ecn_on) {
    session s(ecn_plus_plus);
    s.inject({.flags = syn, .ace = 0b000, .ecn = ect0});
    s.expect({.flags = syn_ack, .ace = 0b000, .ecn = not_ect});
    s.inject({.len = 1000, .ecn = ce});
    s.expect({.ack = 1001, .ace = 0, .ecn = not_ect, .option = no_option});
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_FALSE(responds_to(s, 0b001));
}

TEST(accecn_mode, window_is_reduced_once_a_round_and_cwr_is_not_set) {
    session s;
    s.open_as_server();
    send_segments(s, 4);
    s.wait(10ms).inject({.ack = 1001, .ace = 6, .option = order0{1, 1000}});
    EXPECT_EQ(window_of(s), 7000U);
    s.inject({.ack = 2001, .ace = 7, .option = order0{1, 2000}});
    EXPECT_GE(window_of(s), 7000U);
    s.write(1000);
    s.expect({.len = 1000, .ace = 5, .ecn = ect0});
}

TEST(syn_cookies, keep_the_mode) {
    struct row {
        uint32_t syn_flags;
        uint32_t syn_ack_flags;
        uint32_t third_flags;
        mode result;
    };
    for (const row& r : {row{0b111, 0b010, 0b010, mode::accecn},
                         {0b011, 0b001, 0b000, mode::classic},
                         {0b011, 0b001, 0b001, mode::classic},
                         {0b000, 0b000, 0b000, mode::off}}) {
        session s({.cookies = true});
        s.inject({.flags = syn, .ace = r.syn_flags});
        s.expect({.flags = syn_ack, .ace = r.syn_ack_flags});
        EXPECT_EQ(s.counter("tcp", "connections"), 0U);
        s.inject({.ace = r.third_flags});
        EXPECT_EQ(s.report().feedback, r.result);
        EXPECT_EQ(mark_on_data(s), r.result == mode::off ? not_ect : ect0);
    }
}

TEST(syn_cookies, third_ack_is_still_judged) {
    session marked({.ecn = {.ecn_plus_plus = true}, .cookies = true});
    marked.open_as_server({.ace = 0b111}, {.ace = 0b110, .option = order0{1, 0, 1}});
    EXPECT_EQ(window_of(marked), marked.report().mss);
    EXPECT_EQ(marked.fallbacks(), "");

    session mangled({.cookies = true});
    mangled.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    EXPECT_EQ(mangled.fallbacks(), "ecn_mangled");
}

TEST(syn_cookies, survive_the_loss_of_the_third_ack) {
    session s({.cookies = true});
    s.open_as_server({.ace = 0b111}, {.len = 100, .ace = 5, .ecn = ce, .option = order0{1, 0, 1}});
    s.expect({.ack = 101, .ace = 6, .option = order0{1, 100}});
}

TEST(field, cookies_echo_nothing_unknown_and_keep_their_promises) {
    for (const bool timestamps : {true, false}) {
        session s({.cookies = true, .timestamps = timestamps});
        const std::vector<uint8_t> multipath_and_unknown{30, 4, 0x01, 0x01, 99, 4, 0xab, 0xcd};
        s.inject({.flags = syn, .ace = 0b111, .more_options = multipath_and_unknown});
        const segment answer =
            s.expect({.flags = syn_ack, .ace = 0b010, .option = order0{1, 0, 1}, .timestamps = timestamps});
        s.inject({.ace = 0b010, .option = order0{1, 0, 1}, .window = 1000});

        const bool scaled = answer.window_scale != -1;
        EXPECT_EQ(s.report().send_window, scaled ? 1000U << 7 : 1000U);
        s.inject({.seq = 101, .len = 100, .ecn = ce});
        s.expect({.ack = 1,
                  .ace = 6,
                  .option = order0{1, 100},
                  .sack = answer.sack_permitted == true ? blocks{{101, 201}} : blocks{},
                  .timestamps = timestamps});
    }
}

TEST(field, connection_opens_when_accecn_syns_are_dropped) {
    session s;
    s.connect();
    s.at(2s).take_sent();
    s.expect({.flags = syn, .ace = 0b000, .time = 3s});
    s.inject({.flags = syn_ack});
    EXPECT_EQ(mark_on_data(s), not_ect);
}

TEST(field, connection_opens_when_accecn_syns_are_reset) {
    session s(ecn_plus_plus);
    s.connect();
    s.expect({.flags = syn, .ace = 0b111});
    s.at(10ms).inject({.flags = rst_ack, .seq = 0});
    s.expect({.flags = syn, .ace = 0b000, .ecn = not_ect, .time = 10ms});
    s.inject({.flags = syn_ack});
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_EQ(s.fallbacks(), "syn_reset");
}

TEST(field, refusal_of_the_plain_syn_too_is_a_refusal) {
    session s;
    s.connect();
    s.inject({.flags = rst_ack, .seq = 0});
    s.inject({.flags = rst_ack, .seq = 0});
    EXPECT_EQ(s.closed(), tcp::close_reason::refused);
    EXPECT_EQ(s.counter("ecn_fallback", "syn_reset"), 0U);
}

TEST(field, connection_opens_when_the_flags_are_mirrored) {
    session s;
    s.open_as_client({.ace = 0b111});
    EXPECT_EQ(mark_on_data(s), not_ect);
    EXPECT_EQ(s.fallbacks(), "syn_reflected");
}

}  // namespace
}  // namespace aceline::script
