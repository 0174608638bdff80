#include <gtest/gtest.h>

#include "conversation.h"

namespace aceline::analyze::testing {
namespace {

constexpr uint16_t syn = wire::tcp_flag::syn;
constexpr uint16_t syn_ack = wire::tcp_flag::syn | wire::tcp_flag::ack;
constexpr uint16_t fin = wire::tcp_flag::fin | wire::tcp_flag::ack;

// Such as "violation ace-zeroed 5", with the frame last.
std::string findings_of(const conversation& talk) {
    std::string text;
    for (const finding& each : talk.result().findings) {
        text += fmt::format("{}{} {} {}", text.empty() ? "" : "; ", name_of(each.severity), each.rule.name,
                            each.frames.first_frame);
    }
    return text;
}

TEST(handshake, modes_and_broken_rules) {
    struct row {
        uint8_t syn, syn_ack, third;
        std::string_view mode, findings;
    };
    for (const row& each :
         std::initializer_list<row>{{0b111, 0b010, 0b010, "accecn", ""},
                                    {0b111, 0b001, 0b000, "classic", ""},
                                    {0b011, 0b001, 0b000, "classic", ""},
                                    {0b111, 0b000, 0b000, "off", ""},
                                    {0b000, 0b000, 0b000, "off", ""},
                                    {0b111, 0b111, 0b000, "off", "violation handshake-reflected 2"},
                                    {0b011, 0b011, 0b000, "off", "violation handshake-reflected 2"},
                                    {0b011, 0b010, 0b000, "off", "violation handshake-unrequested 2"},
                                    {0b000, 0b001, 0b000, "off", "violation handshake-unrequested 2"},
                                    {0b110, 0b010, 0b010, "accecn", "violation handshake-reserved 1"},
                                    {0b111, 0b101, 0b010, "accecn", "violation handshake-reserved 2"},
                                    {0b111, 0b010, 0b111, "accecn", "violation handshake-reserved 3"},
                                    {0b111, 0b010, 0b000, "accecn", "violation ace-zeroed 3"},
                                    {0b111, 0b100, 0b010, "accecn", "violation ecn-changed 2"},
                                    {0b111, 0b010, 0b110, "accecn", "violation ecn-changed 3"}}) {
        conversation talk;
        talk.handshake(each.syn, each.syn_ack, each.third);
        EXPECT_EQ(talk.result().feedback_name(), each.mode);
        EXPECT_EQ(findings_of(talk), each.findings);
    }
}

TEST(handshake, an_ect_syn_may_be_marked_but_not_bleached) {
    for (const auto& [reflection, expected] : {std::pair{0b110, ""}, {0b010, "violation ecn-bleached 2"}}) {
        conversation talk;
        talk.client({.flags = syn, .ace = 0b111, .ecn = mark::ect0});
        talk.server({.flags = syn_ack, .ace = static_cast<uint8_t>(reflection)});
        EXPECT_EQ(findings_of(talk), expected);
    }
}

TEST(handshake, mixed_syns_and_an_option_on_one) {
    conversation talk;
    talk.client({.flags = syn, .ace = 0b111, .counters = {{1, 0, 1}}});
    talk.client({.flags = syn, .ace = 0b011, .seq = 0});
    EXPECT_EQ(findings_of(talk), "violation option-on-syn 1; violation handshake-mixed 2");
}

TEST(handshake, a_marked_syn_ack_counts_once_and_a_repeated_third_ack_not_at_all) {
    conversation talk;
    talk.client({.flags = syn, .ace = 0b111});
    talk.server({.flags = syn_ack, .ace = 0b010, .ecn = mark::ce});
    talk.client({.ace = 0b110});
    talk.server({.flags = syn_ack, .ace = 0b010, .ecn = mark::ce, .seq = 0});
    talk.server({.flags = syn_ack, .ace = 0b010, .ecn = mark::ect0, .seq = 0});
    talk.client({.ace = 0b100});
    talk.upload(1, mark::ect0, 6);
    EXPECT_EQ(talk.result().to_client.seen.ce_packets, 1U);
    EXPECT_EQ(talk.result().to_client.reported.ce_packets, 1U);
}

TEST(handshake, a_new_isn_is_a_new_connection) {
    conversation talk;
    talk.accecn(false).client({.flags = syn, .ace = 0b011, .seq = 5000});
    EXPECT_EQ(audit(talk.file()).connections.size(), 2U);
}

TEST(accecn, marks_made_after_the_capture_point_are_no_finding) {
    conversation talk;
    talk.accecn(true).upload(4, mark::ect0);
    talk.server({.ace = 6, .counters = {{2001, 1000, 1001}}});
    const connection_result found = talk.result();
    EXPECT_EQ(found.verdict(), "working");
    EXPECT_EQ(found.to_server.reported, (ecn::mark_counts{1, 1000, 2000, 1000}));
    EXPECT_EQ(found.to_server.signal, "sce");
    EXPECT_EQ(found.to_server.feedback_delay.most, 1ms);
}

TEST(accecn, a_mark_lost_with_its_packet_is_no_finding) {
    conversation talk;
    talk.accecn(true).upload(1, mark::ce);
    talk.client({.ecn = mark::ect1, .length = 1000, .seq = 1});
    talk.server({.counters = {{1, 0, 1001}}});
    EXPECT_EQ(findings_of(talk), "");
    EXPECT_EQ(talk.result().to_server.signal, "l4s");
}

TEST(accecn, what_the_path_does_after_the_capture_point) {
    struct row {
        mark sent;
        uint8_t ace;
        std::array<uint32_t, 3> counters;
        std::string_view findings;
    };
    for (const row& each : std::initializer_list<row>{
             {mark::ect0, 5, {1, 0, 1}, "violation ecn-bleached 6"},
             {mark::ect0, 5, {1001, 0, 1}, "violation ecn-bleached 6"},
             {mark::ce, 5, {2001, 0, 1}, "violation ce-unreported 6"},
             {mark::ce, 5, {1, 2000, 1}, "violation ace-inconsistent 6"},
             {mark::ect1, 5, {2001, 0, 1}, "warning ect-remarked 1"},
             {mark::not_ect, 5, {2001, 0, 1}, "warning ect-missing 4; violation ecn-changed 6"},
             {mark::ect0, 5, {0, 0, 0}, "violation option-zeroed 6"},
             {mark::ect0, 0, {2001, 0, 1}, "violation ace-zeroed 6"}}) {
        conversation talk;
        talk.accecn(true).upload(2, each.sent);
        talk.server({.ace = each.ace, .counters = each.counters});
        EXPECT_EQ(findings_of(talk), each.findings);
    }
}

TEST(accecn, three_marks_make_a_true_zero) {
    conversation talk;
    talk.accecn(false).upload(3, mark::ce);
    for (int i = 0; i < 20; ++i) {
        talk.server({.ace = 0});
        talk.upload(2, mark::ect0);
    }
    EXPECT_EQ(findings_of(talk), "");
    EXPECT_EQ(talk.result().to_server.reported.ce_packets, 3U);
}

TEST(accecn, a_zero_that_marks_after_the_capture_point_could_explain_is_no_finding) {
    conversation talk;
    talk.accecn(false).upload(3, mark::ect0);
    for (int i = 0; i < 20; ++i) {
        talk.server({.ace = 0});
        talk.upload(2, mark::ect0);
    }
    EXPECT_EQ(findings_of(talk), "");
    EXPECT_EQ(talk.result().to_server.reported.ce_packets, 3U);
}

TEST(accecn, zeroing_that_begins_late) {
    conversation talk;
    talk.accecn(true);
    for (uint32_t i = 1; i < 8; ++i) {
        talk.upload(1, mark::ect0);
        talk.server({.ace = static_cast<uint8_t>(i < 3 ? 5 : 0), .counters = {{1 + i * 1000, 0, 1}}});
    }
    EXPECT_EQ(findings_of(talk), "violation ace-zeroed 9");
}

TEST(accecn, the_last_ack_of_linux_is_no_zeroing) {
    conversation talk;
    talk.accecn(false).client({.flags = fin});
    talk.server({.flags = fin});
    talk.client({.ace = 0});
    EXPECT_EQ(findings_of(talk), "");
    EXPECT_EQ(talk.result().to_client.reported.ce_packets, 0U);
}

TEST(accecn, a_wrap_is_a_violation_unless_the_option_makes_up_for_it) {
    for (const bool option : {false, true}) {
        conversation talk;
        talk.accecn(option).upload(9, mark::ce);
        talk.server({.ace = 6, .counters = option ? std::optional(std::array{1U, 9000U, 1U}) : std::nullopt});
        EXPECT_EQ(findings_of(talk), option ? "warning ace-wrap 13" : "violation ace-wrap 13");
        EXPECT_EQ(talk.result().to_server.reported.ce_packets, option ? 9U : 1U);
    }
}

TEST(accecn, a_late_ack_is_not_read) {
    conversation talk;
    talk.accecn(false).upload(2, mark::ce);
    talk.server({.ace = 7});
    talk.server({.ace = 6, .ack = 1001});
    talk.server({.ace = 6});
    EXPECT_EQ(talk.result().to_server.reported.ce_packets, 2U);
}

TEST(accecn, an_option_overwritten_or_missing_one_way) {
    conversation overwritten;
    overwritten.accecn(false).upload(1, mark::ect0);
    overwritten.server({.raw_options = octets(12, 1)});
    EXPECT_EQ(findings_of(overwritten), "violation option-stripped 5");

    conversation one_way;
    one_way.accecn(false).client({.ecn = mark::ect0, .length = 10, .counters = {{1, 0, 1}}});
    one_way.server({});
    EXPECT_EQ(findings_of(one_way), "warning option-stripped 2");
}

TEST(accecn, tso_that_clears_cwr) {
    conversation talk;
    talk.accecn(false).server({.ecn = mark::ce, .length = 100});
    for (int burst = 0; burst < 3; ++burst) {
        talk.upload(1, mark::ect0, 6);
        talk.upload(3, mark::ect0, 4);
        talk.server({});
    }
    EXPECT_EQ(findings_of(talk), "violation ace-changed-by-tso 6");
    EXPECT_EQ(talk.result().to_client.reported.ce_packets, 1U);
}

TEST(accecn, six_marked_acks_are_not_tso) {
    conversation talk;
    talk.accecn(false).server({.ecn = mark::ce, .length = 100});
    talk.upload(1, mark::ect0, 6);
    for (int i = 0; i < 6; ++i) {
        talk.server({.ecn = mark::ce});
    }
    talk.upload(1, mark::ect0, 4);
    EXPECT_EQ(findings_of(talk), "");
    EXPECT_EQ(talk.result().to_client.reported.ce_packets, 7U);
}

TEST(accecn, without_the_handshake_counts_begin_at_the_first_ack) {
    conversation talk;
    talk.upload(2, mark::ce, 3);
    talk.server({.ace = 1, .counters = {{0xfffff0, 70000, 1}}});
    talk.upload(1, mark::ect0, 3);
    talk.upload(1, mark::ce, 3);
    talk.server({.ace = 2, .counters = {{984, 71000, 1}}});
    const connection_result found = talk.result();
    EXPECT_EQ(found.feedback_name(), "accecn");
    EXPECT_FALSE(found.handshake_seen);
    EXPECT_EQ(found.to_server.reported, (ecn::mark_counts{1, 1000, 1000, 0}));
    EXPECT_EQ(findings_of(talk), "");
}

TEST(accecn, the_first_option_may_make_up_for_a_wrap) {
    conversation talk;
    talk.accecn(false).client({.ecn = mark::ect0, .length = 1, .counters = {{1, 0, 1}}});
    talk.upload(8, mark::ce);
    talk.server({.counters = {{2, 8 * conversation::mss, 1}}});
    EXPECT_EQ(findings_of(talk), "warning ace-wrap 13");
    EXPECT_EQ(talk.result().to_server.reported.ce_packets, 8U);
}

TEST(accecn, one_unmarked_packet_shows_that_ce_is_not_continuous) {
    for (const auto& [last, expected] :
         {std::pair{mark::ce, "violation ce-continuous 4"}, {mark::ect0, ""}}) {
        conversation talk;
        talk.client({.flags = syn, .ace = 0b111});
        talk.server({.flags = syn_ack, .ace = 0b010, .ecn = mark::ce});
        talk.client({.ace = 0b110});
        for (const mark each : {mark::ce, mark::ce, mark::ce, last}) {
            talk.server({.ecn = each, .length = 1});
        }
        EXPECT_EQ(findings_of(talk), expected);
    }
}

TEST(limits, an_echoed_timestamp_shows_that_marked_acks_are_missing) {
    const auto stamps = [](uint8_t value, uint8_t echo) {
        return octets{1, 1, 8, 10, 0, 0, 0, value, 0, 0, 0, echo};
    };
    for (const auto& [echo, expected] : {std::pair{1, "violation ecn-changed 6"}, {2, ""}}) {
        conversation talk;
        talk.accecn(false).client({.raw_options = stamps(1, 0)});
        for (const uint8_t ace : {uint8_t{6}, uint8_t{7}}) {
            talk.server({.ace = ace,
                         .ecn = mark::ect0,
                         .length = 1,
                         .raw_options = stamps(1, static_cast<uint8_t>(echo))});
        }
        EXPECT_EQ(findings_of(talk), expected);
    }
}

TEST(limits, what_a_capture_cannot_show_is_said) {
    conversation no_handshake;
    no_handshake.upload(2, mark::not_ect, 0);
    conversation no_marks;
    no_marks.classic().upload(2, mark::ect0, 0);
    no_marks.server({.ace = 0});
    conversation no_acks;
    no_acks.accecn(false).upload(2, mark::ce);
    for (const conversation& talk : {no_handshake, no_marks, no_acks}) {
        EXPECT_EQ(talk.result().verdict(), "cannot-tell");
        EXPECT_FALSE(talk.result().cannot_tell.empty());
    }
    EXPECT_EQ(no_handshake.result().feedback_name(), "unknown");
}

TEST(classic, a_mark_must_be_echoed) {
    for (const uint8_t flags : {uint8_t{0b001}, uint8_t{0b000}}) {
        conversation talk;
        talk.classic().upload(1, mark::ce, 0);
        talk.server({.ace = flags});
        EXPECT_EQ(findings_of(talk), flags == 0 ? "violation ce-unreported 5" : "");
        EXPECT_EQ(talk.result().to_server.reported.ce_packets, flags);
    }
}

TEST(classic, a_later_ack_without_the_echo_may_follow_a_lost_one_of_dctcp) {
    conversation talk;
    talk.classic().upload(1, mark::ce, 0);
    talk.upload(1, mark::ect0, 0);
    talk.server({.ace = 0});
    EXPECT_EQ(findings_of(talk), "warning ce-unreported 6");
}

TEST(classic, a_suspicion_that_cwr_dispelled_proves_nothing_later) {
    conversation talk;
    talk.classic().upload(1, mark::ce, 0);
    talk.server({.ace = 0});
    talk.upload(1, mark::ect0, 0b010);
    talk.upload(1, mark::ce, 0);
    talk.upload(1, mark::ect0, 0);
    talk.server({.ace = 0});
    EXPECT_EQ(findings_of(talk), "warning ce-unreported 9");
}

TEST(classic, an_ect_syn_ack_may_be_marked_and_echoed) {
    for (const auto& [sent, expected] :
         {std::pair{mark::ect0, ""}, {mark::not_ect, "violation ecn-changed 3"}}) {
        conversation talk;
        talk.client({.flags = syn, .ace = 0b011});
        talk.server({.flags = syn_ack, .ace = 0b001, .ecn = sent});
        talk.client({.ace = 0b001, .ecn = mark::ect0, .length = 1});
        talk.server({.ace = 0});
        EXPECT_EQ(findings_of(talk), expected);
    }
}

TEST(classic, an_echo_must_be_answered) {
    conversation talk;
    talk.classic();
    for (int i = 0; i < 1100; ++i) {
        talk.client({.ace = 0, .ecn = mark::ect0, .length = 1});
        talk.server({.ace = 0b001});
    }
    EXPECT_EQ(findings_of(talk), "warning ece-unanswered 5");
}

TEST(classic, esce_reports_sce_marks) {
    conversation talk;
    talk.classic().upload(1, mark::ect0, 0);
    talk.server({.ace = 0b100});
    EXPECT_EQ(talk.result().to_server.signal, "sce");
    EXPECT_EQ(talk.result().to_server.reported.ect1_bytes, 1000U);
}

TEST(classic, ect1_needs_accecn_and_ect_needs_ecn) {
    conversation l4s;
    l4s.classic().upload(20, mark::ect1, 0);
    EXPECT_EQ(findings_of(l4s), "warning ect1-without-accecn 4");
    conversation off;
    off.handshake(0, 0, 0).upload(1, mark::ect0, 0);
    EXPECT_EQ(findings_of(off), "violation ect-without-ecn 4");
}

}  // namespace
}  // namespace aceline::analyze::testing
