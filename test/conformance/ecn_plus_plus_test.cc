// Section numbers here are those of ECN++.
#include "test/conformance/support.h"

namespace aceline::script {
namespace {

struct packet_marks {
    ecn::codepoint syn_ack_mark;
    ecn::codepoint pure_ack;
    ecn::codepoint others;  // retransmission, window probe, FIN and reset
};

void expect_marks(session& s, uint32_t syn_flags, uint32_t third_flags, const packet_marks& marks) {
    s.inject({.flags = syn, .ace = syn_flags});
    s.expect({.flags = syn_ack, .ecn = marks.syn_ack_mark});
    s.wait(10ms).inject({.ace = third_flags});
    s.inject({.len = 1000});
    s.expect({.len = 0, .ecn = marks.pure_ack});
    mark_on_data(s);
    s.wait_for_segment().expect({.seq = 1, .len = 100, .ecn = marks.others});
    s.inject({.ack = 101, .window = 0});
    s.write(100);
    s.wait_for_segment().expect({.seq = 100, .ecn = marks.others});
    s.inject({});
    s.take_sent();
    s.inject({.ack = 201});
    s.shutdown();
    s.expect({.flags = fin_ack, .ecn = marks.others});
    s.abort();
    EXPECT_NE(s.expect({.ecn = marks.others}).flags.value_or(0) & rst, 0);
}

TEST(ecn_plus_plus, table_1_with_accecn) {
    session s(ecn_plus_plus);
    expect_marks(s, 0b111, 0b100, {ect0, ect0, ect0});
}

TEST(ecn_plus_plus, table_1_with_classic_ecn) {
    session s(ecn_plus_plus);
    expect_marks(s, 0b011, 0, {ect0, not_ect, ect0});
}

TEST(ecn_plus_plus, nothing_is_ect_without_ecn) {
    session s(ecn_plus_plus);
    expect_marks(s, 0b000, 0, {not_ect, not_ect, not_ect});
}

TEST(ecn_plus_plus, when_off_only_new_data_is_ect) {
    session accurate;
    expect_marks(accurate, 0b111, 0b010, {not_ect, not_ect, not_ect});
    session classic;
    expect_marks(classic, 0b011, 0, {not_ect, not_ect, not_ect});
}

TEST(ecn_plus_plus, pure_acks_are_not_ect_without_sack) {
    session s({.ecn = {.ecn_plus_plus = true}, .sack = false});
    expect_marks(s, 0b111, 0b100, {ect0, not_ect, ect0});

    s.start_over();
    s.connect();
    s.expect({.flags = syn, .sack_permitted = true});
    s.inject({.flags = syn_ack, .ace = 0b100});
    s.expect({.len = 0, .ecn = not_ect});
}

TEST(ecn_plus_plus, syn_is_ect_only_if_it_asks_for_accecn) {
    session accurate(ecn_plus_plus);
    accurate.connect();
    accurate.expect({.flags = syn, .ace = 0b111, .ecn = ect0});
    session classic({.ecn = {.feedback = ecn::mode::classic, .ecn_plus_plus = true}});
    classic.connect();
    classic.expect({.flags = syn, .ace = 0b011, .ecn = not_ect});
}

TEST(ecn_plus_plus, syn_strategies) {
    using strategy = ecn::syn_strategy;
    // The server has no AccECN for two connections, and has it for the next two.
    for (const auto& [config, marks] :
         {std::pair{strategy::cache_failures, std::array{ect0, not_ect, not_ect, ect0}},
          {strategy::cache_successes, {not_ect, not_ect, not_ect, ect0}},
          {strategy::always, {ect0, ect0, ect0, ect0}}}) {
        session s({.ecn = {.ecn_plus_plus = true, .syn_ect = config}});
        for (size_t i = 0; i < marks.size(); ++i) {
            s.connect();
            s.expect({.flags = syn, .ace = 0b111, .ecn = marks[i]});
            s.inject({.flags = syn_ack, .ace = i < 2 ? 0b001 : 0b010});
            s.start_over();
        }
    }
}

TEST(ecn_plus_plus, initial_window_is_one_if_the_syn_was_or_may_have_been_marked) {
    for (const auto& [flags, window] :
         {std::pair{0b100U, 10'000U}, {0b110, 1000}, {0b001, 1000}, {0b000, 1000}}) {
        session s(ecn_plus_plus);
        s.open_as_client({.ace = flags});
        EXPECT_EQ(window_of(s), window) << flags;
    }
    session not_ect_syn;
    not_ect_syn.open_as_client({.ace = 0b001});
    EXPECT_EQ(window_of(not_ect_syn), 10'000U);
}

TEST(ecn_plus_plus, marked_syn_ack_gives_a_window_of_one_and_slow_start_goes_on) {
    struct row {
        uint32_t syn_flags;
        uint32_t third_flags;
        uint32_t flags_on_data;
        uint32_t later_flags;
    };
    for (const row& r : {row{0b111, 0b110, 5, 6}, {0b011, 0b001, 0b010, 0}}) {
        session s(ecn_plus_plus);
        s.open_as_server({.ace = r.syn_flags}, {.ace = r.third_flags});
        s.write(10'000);
        s.expect({.len = 1000, .ace = r.flags_on_data});
        s.expect_silence_for(10ms);
        s.inject({.ack = 1001, .ace = r.later_flags});
        s.wait(10ms).inject({.ack = 3001, .ace = r.later_flags});
        EXPECT_EQ(window_of(s), 4000U);
    }
}

TEST(ecn_plus_plus, syn_is_ect_twice) {
    session s(ecn_plus_plus);
    s.connect();
    s.expect({.flags = syn, .ecn = ect0, .time = 0s});
    s.expect({.flags = syn, .ecn = ect0, .time = 1s});
    s.expect({.flags = syn, .ecn = not_ect, .time = 3s});
}

TEST(ecn_plus_plus, syn_ack_is_ect_twice_on_every_connection) {
    session s(ecn_plus_plus);
    for (const uint32_t flags : {0b111, 0b011, 0b111, 0b111}) {
        const duration began = s.now();
        s.inject({.flags = syn, .ace = flags});
        s.expect({.flags = syn_ack, .ecn = ect0, .time = began});
        s.expect({.flags = syn_ack, .ecn = ect0, .time = began + 1s});
        s.expect({.flags = syn_ack, .ecn = not_ect, .time = began + 3s});
        s.wait(10s).start_over();
    }
}

TEST(ecn_plus_plus, marks_on_our_pure_acks_reduce_the_window) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    s.inject({.len = 1000});
    s.expect({.len = 0, .ecn = ect0});
    s.wait(10ms).inject({.len = 1000, .ace = 6});
    EXPECT_LT(window_of(s), 10'000U);
}

TEST(ecn_plus_plus, mark_on_a_retransmission_is_answered) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    send_segments(s, 1);
    s.wait_for_segment().expect({.seq = 1, .ecn = ect0});
    s.inject({.ack = 1001, .ace = 6, .option = order0{1, 1000}});
    EXPECT_LT(window_of(s), 10'000U);
}

TEST(ecn_plus_plus, control_packets_lose_ect_when_our_acks_do_not_arrive) {
    session client(ecn_plus_plus);
    client.open_as_client({.ace = 0b100, .option = order0{1, 0, 1}});
    session server(ecn_plus_plus);
    server.open_as_server({.ace = 0b111}, {.len = 1000, .ace = 5, .option = order0{1, 0, 1}});
    server.expect({.ecn = ect0});
    server.inject({.seq = 1, .len = 1000});
    server.expect({.ecn = ect0});
    for (const ecn::codepoint mark : {ect0, not_ect}) {
        client.wait(1s).inject({.flags = syn_ack, .ace = 0b100});
        client.expect({.len = 0, .ecn = mark});
        server.wait(1s).inject({.seq = 1, .len = 1000});
        server.expect({.len = 0, .ecn = mark});
    }
    EXPECT_EQ(server.fallbacks(), "control_lost");
    EXPECT_EQ(mark_on_data(server), ect0);
}

TEST(ecn_plus_plus, control_packets_lose_ect_when_they_go_unanswered) {
    session closing(ecn_plus_plus);
    closing.open_as_server({.ace = 0b011}, {});
    closing.shutdown();
    closing.wait(2s);
    const std::vector<segment> fins = closing.take_sent();
    EXPECT_EQ(fins.at(1).ecn, ect0);
    EXPECT_EQ(fins.back().ecn, not_ect);

    session probing(ecn_plus_plus);
    probing.open_as_server({.ace = 0b011}, {.window = 0});
    probing.write(100);
    for (int answered = 0; answered < 3; ++answered) {
        probing.wait_for_segment().expect({.ecn = ect0});
        probing.inject({.window = 0});
    }
    for (const ecn::codepoint mark : {ect0, ect0, not_ect}) {
        probing.wait_for_segment().expect({.ecn = mark});
    }
}

TEST(ecn_plus_plus, resets_do_not_tell_closed_ports_apart) {
    session s({.ecn = {.ecn_plus_plus = true}, .hold_syn = true});
    s.inject({.ecn = ect0});
    s.expect({.flags = rst, .ace = 0, .ecn = not_ect});
    s.inject({.flags = syn, .ace = 0b111, .ecn = ect0});
    s.abort();
    s.expect({.flags = rst_ack, .ace = 0, .ecn = not_ect});
    s.inject({.ecn = ect0});
    s.expect({.flags = rst, .ace = 0, .ecn = not_ect});

    s.inject({.flags = syn, .ace = 0b111, .ecn = ect0});
    s.accept();
    s.expect({.flags = syn_ack, .ecn = ect0});
    s.abort();
    s.expect({.ace = 0, .ecn = not_ect});
}

TEST(ecn_plus_plus, control_packets_are_accepted_with_any_mark) {
    for (const ecn::codepoint mark : {ect0, ect1, ce}) {
        for (const auto& [flags, third] : {std::pair{0b111U, 0b010U}, {0b011, 0}, {0b000, 0}}) {
            session s;
            s.open_as_server({.ace = flags, .ecn = mark}, {.ace = third, .ecn = mark});
            EXPECT_EQ(mark_on_data(s), flags == 0 ? not_ect : ect0);
            s.inject({.ack = 101, .ecn = mark});
            EXPECT_EQ(s.report().bytes_acknowledged, 100U);
            s.inject({.flags = fin_ack, .ecn = mark});
            EXPECT_TRUE(s.fin_received());
            s.inject({.flags = rst, .ecn = mark});
            EXPECT_EQ(s.closed(), tcp::close_reason::reset);
        }
    }
}

TEST(ecn_plus_plus, reset_in_the_window_is_challenged) {
    session s;
    s.open_as_server();
    s.inject({.flags = rst, .seq = 100, .ecn = ce});
    s.expect({.flags = ack, .ack = 1, .ace = 5});
    EXPECT_EQ(s.closed(), std::nullopt);
}

TEST(ecn_plus_plus, acks_of_acks_are_not_duplicate_acks) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    s.inject({.len = 1000});
    s.take_sent();
    send_segments(s, 6);
    for (const uint32_t ace : {0, 3, 6, 1, 4}) {
        s.wait(1ms).inject({.ack = 1, .ace = ace});
    }
    s.expect_silence_for(5ms);
    EXPECT_EQ(s.report().reported.ce_packets, 15U);
    EXPECT_EQ(s.fallbacks(), "");
}

TEST(ecn_plus_plus, acks_without_sack_blocks_start_no_recovery) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    send_segments(s, 10);
    s.write(10'000);
    for (int i = 0; i < 6; ++i) {
        s.inject({.ack = 1, .option = order0{1, 0, 1}});
    }
    // Each duplicate ACK would stand for a segment that has left the network, and let a new one go.
    s.expect_silence_for(5ms);
    EXPECT_EQ(s.counter("tcp", "fast_recoveries"), 0U);
    EXPECT_EQ(s.fallbacks(), "") << "no byte counter grew, so no data drew these ACKs";
}

TEST(ecn_plus_plus, stripped_sack_ends_ect_on_pure_acks) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100, .option = order0{1, 0, 1}});
    send_segments(s, 6);
    for (int i = 0; i < 3; ++i) {
        s.inject({.ack = 1});
    }
    EXPECT_EQ(s.fallbacks(), "sack_stripped");
    s.take_sent();
    s.inject({.len = 1000});
    s.expect({.len = 0, .ecn = not_ect});
}

TEST(ecn_plus_plus, a_keepalive_is_marked_as_a_pure_ack) {
    for (const bool accurate : {true, false}) {
        session s(ecn_plus_plus);
        accurate ? s.open_as_server({.ace = 0b111}, {.ace = 0b100}) : open_classic(s);
        s.wait_for_segment(3h).expect({.seq = 0, .len = 0, .ecn = accurate ? ect0 : not_ect});
    }
}

TEST(ecn_plus_plus, an_ack_of_acks_does_not_excuse_a_loss_that_a_tail_probe_repaired) {
    session s(ecn_plus_plus);
    s.open_as_server({.ace = 0b111}, {.ace = 0b100});
    send_segments(s, 2);
    s.wait_for_segment().expect({.seq = 1001, .len = 1000});
    s.wait(10ms).inject({.ack = 2001});
    s.inject({.ack = 2001});
    const uint32_t before = window_of(s);
    send_segments(s, 1);
    s.wait(10ms).inject({.ack = 3001});
    EXPECT_LT(window_of(s), before);
}

}  // namespace
}  // namespace aceline::script
