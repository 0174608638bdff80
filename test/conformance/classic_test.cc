// RFC 3168, DCTCP's echo, SCE feedback, and which legs may carry ECT(1).
#include "test/conformance/support.h"

namespace aceline::script {
namespace {

constexpr uint32_t ece = 0b001;
constexpr uint32_t cwr = 0b010;
constexpr uint32_t esce = 0b100;

const settings sce_leg{.ecn = {.sce = true}};

TEST(classic, ece_is_repeated_until_cwr) {
    session s;
    open_classic(s);
    s.inject({.len = 100, .ecn = ce});
    s.expect({.ack = 101, .ace = ece, .option = no_option});
    s.inject({.len = 1000, .ecn = ect0});
    s.expect({.ack = 1101, .ace = ece});
    s.inject({.len = 1000, .ace = cwr, .ecn = ce});
    s.expect({.ack = 2101, .ace = ece});
    s.inject({.len = 100, .ace = cwr, .ecn = ect0});
    s.expect({.ack = 2201, .ace = 0});
}

TEST(classic, window_is_reduced_once_a_round_and_cwr_sent_once) {
    session s;
    open_classic(s);
    send_segments(s, 4);
    s.wait(10ms).inject({.ack = 1001, .ace = ece});
    EXPECT_EQ(window_of(s), 7000U);
    s.write(2000);
    s.expect({.seq = 4001, .ace = cwr, .ecn = ect0});
    s.expect({.seq = 5001, .ace = 0});
    s.inject({.ack = 4001, .ace = ece});
    EXPECT_GE(window_of(s), 7000U);
    EXPECT_EQ(s.report().reported.ce_packets, 1U);
    s.wait(10ms).inject({.ack = 6001, .ace = ece});
    EXPECT_LT(window_of(s), 7000U);
    EXPECT_EQ(s.report().reported.ce_packets, 2U);
}

TEST(classic, cwr_follows_a_loss_too_but_only_on_new_data) {
    session s;
    open_classic(s);
    send_segments(s, 5);
    s.wait(10ms).inject({.ack = 1, .sack = blocks{{1001, 5001}}});
    s.expect({.seq = 1, .ace = 0, .ecn = not_ect});
    s.wait(10ms).inject({.ack = 5001});
    s.write(1000);
    s.expect({.seq = 5001, .ace = cwr});
}

TEST(classic, marked_syn_ack_is_echoed) {
    session s(classic_only);
    s.connect();
    s.take_sent();
    s.inject({.flags = syn_ack, .ace = ece, .ecn = ce});
    s.expect({.flags = ack, .ace = ece});
}

TEST(classic, client_that_sent_a_plain_syn_echoes_but_sets_no_ect) {
    session s;
    s.connect();
    s.at(3500ms).inject({.flags = syn_ack, .ace = ece});
    EXPECT_EQ(mark_on_data(s), not_ect);
    s.inject({.len = 100, .ecn = ce});
    s.expect({.ace = ece});
}

TEST(dctcp_echo, each_ack_tells_the_mark_of_all_it_covers) {
    session s({.congestion = "dctcp"});
    open_classic(s);
    s.inject({.len = 100, .ecn = ect0});
    s.inject({.len = 100, .ecn = ce});
    s.expect({.ack = 101, .ace = 0});
    s.expect({.ack = 201, .ace = ece});
    s.inject({.len = 100, .ace = cwr, .ecn = ce});
    s.expect({.ack = 301, .ace = ece});
    s.inject({.len = 100, .ecn = ce});
    s.expect_silence_for();
    s.inject({.len = 100, .ecn = ect0});
    s.expect({.ack = 401, .ace = ece});
    s.expect({.ack = 501, .ace = 0});
}

TEST(dctcp_echo, sender_counts_what_ece_covers) {
    session s({.congestion = "dctcp"});
    open_classic(s);
    send_segments(s, 6);
    s.inject({.ack = 2001, .ace = ece});
    s.inject({.ack = 5001});
    s.inject({.ack = 6001, .ace = ece});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ce_packets = 3, .ce_bytes = 3000}));
}

TEST(sce, esce_covers_exactly_the_marked_bytes) {
    session s(sce_leg);
    open_classic(s);
    s.inject({.len = 100, .ecn = ect0, .dscp = 3});
    s.inject({.len = 100, .ecn = ect1, .dscp = 3});
    s.expect({.ack = 101, .ace = 0});
    s.inject({.len = 100, .ecn = ect1, .dscp = 3});
    s.expect({.ack = 301, .ace = esce});
    s.write(100);
    s.expect({.len = 100, .ace = 0});
}

TEST(sce, esce_needs_an_sce_dscp_unless_the_profile_has_none) {
    for (const auto& [required, ace] : {std::pair{3, 0U}, {0, esce}}) {
        session s({.ecn = {.sce = true, .sce_dscp = static_cast<uint8_t>(required)}});
        open_classic(s);
        s.inject({.len = 1000, .ecn = ect1});
        s.expect({.ack = 1001, .ace = ace});
    }
}

TEST(sce, feedback_comes_in_esce_or_ee1b_and_only_if_wanted) {
    for (const bool wanted : {true, false}) {
        for (const bool accurate : {true, false}) {
            session s({.ecn = {.sce = wanted}, .congestion = "reno"});
            accurate ? s.open_as_server() : open_classic(s);
            send_segments(s, 10);
            s.wait(10ms).inject(accurate ? segment{.ack = 6001, .option = order1{6001}}
                                         : segment{.ack = 6001, .ace = esce});
            EXPECT_EQ(window_of(s) < 10'000, wanted);
            EXPECT_EQ(s.report().reported.ect1_bytes, wanted || accurate ? 6000U : 0U);
        }
    }
}

TEST(sce, dscp_is_set_until_negotiation_fails) {
    for (const auto& [flags, dscp] : {std::pair{0b010U, 3U}, {0b001, 3}, {0b000, 0}}) {
        session s(sce_leg);
        s.connect();
        s.expect({.flags = syn, .dscp = 3});
        s.inject({.flags = syn_ack, .ace = flags});
        s.expect({.len = 0, .dscp = dscp});
    }
}

TEST(sce, dscp_of_the_path_is_kept) {
    session s({.ecn = {.sce = true}, .path_dscp = 46});
    s.connect();
    s.expect({.flags = syn, .dscp = 46});
}

TEST(l4s, ect1_is_sent_only_with_accecn) {
    struct row {
        uint32_t syn_ack_flags;
        ecn::codepoint mark;
        std::string_view congestion;
    };
    for (const row& r : {row{0b100, ect1, "prague"},
                         {0b001, ect0, "cubic"},
                         {0b000, not_ect, "cubic"},
                         {0b010, not_ect, "cubic"}}) {
        session s({.ecn = {.ecn_plus_plus = true}, .congestion = "prague"});
        s.connect();
        s.expect({.flags = syn, .ecn = ect0});
        s.inject({.flags = syn_ack, .ace = r.syn_ack_flags});
        EXPECT_EQ(mark_on_data(s), r.mark);
        EXPECT_EQ(s.report().congestion, r.congestion);
    }
}

const settings design_of_2014{.ecn = {.feedback = ecn::mode::accecn_2014}};

TEST(accecn_2014, table_2) {
    for (const auto& [flags, result] : {std::pair{0b010U, ecn::mode::accecn_2014},
                                        {0b110, ecn::mode::accecn_2014},
                                        {0b101, ecn::mode::classic},
                                        {0b111, ecn::mode::off}}) {
        session s(design_of_2014);
        s.open_as_client({.ace = flags});
        EXPECT_EQ(s.report().feedback, result);
    }
    session s(design_of_2014);
    s.inject({.flags = syn, .ace = 0b111, .ecn = ce});
    s.expect({.flags = syn_ack, .ace = 0b010, .option = no_option});
}

// Section 4.1 of the draft.
TEST(accecn_2014, third_ack_reports_the_syn_ack) {
    struct row {
        ecn::codepoint mark;
        uint32_t ace;
        uint32_t field;
    };
    for (const row& r :
         {row{ect0, 0b000, 0b1010'0000}, {ce, 0b001, 0b1010'0000}, {not_ect, 0b111, 0b1010'0001}}) {
        session s(design_of_2014);
        s.connect();
        s.take_sent();
        s.inject({.flags = syn_ack, .ace = 0b010, .ecn = r.mark});
        s.expect({.ace = r.ace, .option = supplement(r.field)});
    }
}

TEST(accecn_2014, sequence_too_complex_forces_an_ack) {
    session s(design_of_2014);
    s.open_as_server({.ace = 0b111}, {.ecn = ect0});
    s.write(100);
    s.take_sent();
    std::vector<segment> burst;
    for (const ecn::codepoint mark : {ect0, ce, ect1, ce, ect0}) {
        burst.push_back({.len = 100, .ecn = mark});
    }
    s.inject_burst(burst);
    s.expect({.ack = 301, .ace = 0b101});
    s.expect({.ack = 501, .ace = 0b010});
}

TEST(accecn_2014, supplement_is_read_from_the_option_or_the_urgent_pointer) {
    constexpr uint32_t empty_sequence = 0b1010'0000;
    session s(with_window_of(30, design_of_2014));
    s.open_as_server({.ace = 0b111}, {.ace = 0b111, .option = supplement(empty_sequence | 1)});
    send_segments(s, 30);
    s.inject({.ack = 10'001, .ace = 0b001, .option = supplement(empty_sequence | 2)});
    EXPECT_EQ(s.report().reported.ce_packets, 9U);
    EXPECT_LT(window_of(s), 30'000U);
    s.inject({.ack = 20'001, .ace = 0b010, .urgent = 0x8000 | empty_sequence | 3});
    EXPECT_EQ(s.report().reported.ce_packets, 14U);
    s.inject({.ack = 21'001, .ace = 0b011, .option = supplement(0)});
    EXPECT_EQ(s.report().reported.ce_packets, 15U);
    EXPECT_EQ(s.fallbacks(), "option_zeroed");
}

}  // namespace
}  // namespace aceline::script
