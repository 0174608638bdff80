// Linux 7 departs from RFC 9768 in twelve ways. Each script has the peer behave as Linux does.
#include "test/conformance/support.h"

namespace aceline::script {
namespace {

TEST(linux_peer, sends_no_option_until_it_has_had_one) {
    session s;
    s.connect();
    s.take_sent();
    s.inject({.flags = syn_ack, .ace = 0b010, .option = order1{1, 0, 1}});
    s.expect({.len = 0, .option = order0{1, 0, 1}});
    s.inject({.len = 1000, .ecn = ect0});
    s.expect({.len = 0, .option = order0{1001}});
    s.write(100);
    s.expect({.len = 100, .option = order0{1001, 0, 1}});
}

TEST(linux_peer, acknowledges_the_last_fin_with_an_ace_of_zero) {
    session s;
    s.open_as_server();
    s.inject({.flags = fin_ack});
    s.shutdown();
    s.wait(10ms).inject({.ack = 2, .ace = 0});
    EXPECT_EQ(s.closed(), tcp::close_reason::finished);
    EXPECT_EQ(s.report().reported.ce_packets, 0U);
}

TEST(linux_peer, lets_ace_wrap_between_two_acks) {
    session s(with_window_of(40));
    s.open_as_server();
    send_segments(s, 40);
    s.inject({.ack = 1001, .ace = 6, .option = order1{1, 1000, 1}});
    s.inject({.ack = 40'001, .ace = 5, .option = order1{1, 40'000, 1}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{.ce_packets = 40, .ce_bytes = 40'000}));
}

TEST(linux_peer, sends_no_acks_of_acks) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order1{1, 0, 1}});
    for (int i = 0; i < 7; ++i) {
        s.inject_burst({{.len = 1000}, {.len = 1000}});
    }
    s.take_sent();
    s.expect_silence_for(1s);
    // Marks on our seven ACKs and one on data make eight: ECEB moves and ACE does not.
    send_segments(s, 1);
    s.inject({.ack = 1001, .ace = 5, .option = order1{1, 1000, 1}});
    EXPECT_LT(window_of(s), 10'000U);
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(linux_peer, reads_our_ace_even_when_it_has_stopped_sending_ect) {
    session s;
    s.open_as_client({.ace = 0b010, .option = order1{1, 0, 1}});
    for (int i = 0; i < 4; ++i) {
        s.inject({.len = 1000, .ecn = not_ect});
        s.expect({.ace = 5});
    }
    EXPECT_EQ(mark_on_data(s), ect0);
}

TEST(linux_peer, sends_ect_although_its_syn_was_mangled) {
    session s;
    s.inject({.flags = syn, .ace = 0b111, .ecn = ce});
    s.expect({.flags = syn_ack, .ace = 0b110});
    s.inject({.ace = 0b010, .option = order1{1, 0, 1}});
    s.inject({.len = 1000, .ecn = ect0});
    s.expect({.ace = 5, .option = order0{1001}});
}

TEST(linux_peer, would_not_reset_a_classic_syn_after_an_accecn_one) {
    session s;
    s.connect();
    s.wait(14s);
    const std::vector<segment> syns = s.take_sent();
    EXPECT_EQ(syns.size(), 4U);
    for (const segment& sent : syns) {
        EXPECT_NE(sent.ace, 0b011U);
    }
}

TEST(linux_peer, does_not_check_ace_against_eceb_so_ours_always_agree) {
    session s;
    s.open_as_server();
    s.inject_burst(std::vector<segment>(24, {.len = 100, .ecn = ce}));
    for (const segment& sent : s.take_sent()) {
        const uint32_t marks = sent.ack.value_or(0) / 100;
        EXPECT_EQ(sent.ace, (5 + marks) % 8);
        EXPECT_EQ(sent.option, (order0{1, marks * 100}));
    }
    EXPECT_EQ(s.report().received.ce_packets, 24U);
}

TEST(linux_peer, repeats_the_handshake_encoding_and_cannot_read_ours) {
    session server;
    server.open_as_server();
    server.wait(1s).inject({.ace = 0b010, .option = order1{1, 0, 1}});
    EXPECT_EQ(server.report().reported.ce_packets, 0U);

    // It would count a repeat with a newer timestamp as five marks.
    session client;
    client.connect();
    client.take_sent();
    client.inject({.flags = syn_ack, .ace = 0b010});
    const segment third = client.expect({.ace = 0b010});
    client.wait(1s).inject({.flags = syn_ack, .ace = 0b010});
    client.expect({.ace = 0b010, .timestamp = third.timestamp});
}

TEST(linux_peer, guesses_at_wraps_so_our_stretch_acks_carry_the_option) {
    session s;
    s.open_as_server();
    s.inject({.len = 20'000, .coalesced = std::vector(20, ect0)});
    s.expect({.ack = 20'001, .ace = 5, .option = order0{20'001}});
}

TEST(linux_peer, keeps_the_option_on_retransmitted_first_data) {
    session s;
    s.open_as_server();
    for (int copy = 0; copy < 2; ++copy) {
        s.wait(200ms).inject({.seq = 1, .len = 1000, .ecn = ect0, .option = order1{1, 0, 1}});
        s.expect({.ack = 1001, .option = order0{1001}});
    }
    EXPECT_EQ(s.report().reported, ecn::mark_counts{});
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(linux_peer, would_enter_accecn_if_its_classic_syn_got_such_a_syn_ack) {
    for (const ecn::codepoint mark : {not_ect, ect0, ect1, ce}) {
        session s;
        s.inject({.flags = syn, .ace = 0b011, .ecn = mark});
        s.wait(14s);
        for (const segment& sent : s.take_sent()) {
            EXPECT_EQ(sent.ace, 0b001U);
        }
        EXPECT_EQ(s.report().feedback, ecn::mode::classic);
    }
}

// No departure: with timestamps and two SACK blocks, its options have no room for ours.
TEST(linux_peer, leaves_the_option_out_during_loss_recovery) {
    session s(with_window_of(30));
    s.open_as_server();
    send_segments(s, 30);
    s.inject({.ack = 1001, .option = order1{1, 0, 1001}});
    s.inject({.ack = 1001, .ace = 6, .sack = blocks{{13'001, 25'001}, {2001, 12'001}}});
    s.inject({.ack = 30'001, .ace = 6, .option = order1{1, 1000, 29'001}});
    EXPECT_EQ(s.report().reported, (ecn::mark_counts{1, 1000, 29'000, 0}));
}

}  // namespace
}  // namespace aceline::script
