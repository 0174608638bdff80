// The worked examples of the 2014 draft, and its receiver against its sender.
#include "ecn/accecn_2014.h"

#include <gtest/gtest.h>

#include "base/random.h"

namespace aceline::ecn::draft_2014 {
namespace {

// In the draft's notation, which is indexed by codepoint.
sequence sequence_of(std::string_view letters) {
    sequence marks;
    for (const char letter : letters) {
        marks.push_back(static_cast<codepoint>(std::string_view("N10C").find(letter)));
    }
    return marks;
}

constexpr uint16_t esq(uint32_t first_run, uint32_t second_run, codepoint space, codepoint mark) {
    return static_cast<uint16_t>(first_run << 7 | second_run << 4 | static_cast<uint32_t>(space) << 2 |
                                 static_cast<uint32_t>(mark));
}

ack_facts delivering(uint32_t segments) {
    return {
        .delivered_bytes = segments * 1000, .delivered_segments = segments, .mss = 1000, .advances = true};
}

uint32_t marks_from_ace(sender& decoding, uint32_t ace, uint32_t segments, mark_counts& totals) {
    wire::tcp_header ack;
    ack.set_ace(ace);
    return decoding.decode(ack, delivering(segments), totals).ce_packets;
}

TEST(draft_2014, section_3_2_1_example) {
    EXPECT_EQ(ace_of({counter::e1, 17}), 0b110);
    sender decoding;
    mark_counts totals;
    for (uint32_t count = 1; count <= 16; ++count) {
        marks_from_ace(decoding, ace_of({counter::e1, count}), 1, totals);
    }
    marks_from_ace(decoding, 0b110, 1, totals);
    EXPECT_EQ(totals.ect1_bytes, 17'000U);
}

TEST(draft_2014, appendix_a_3_examples) {
    EXPECT_EQ(top_ace_of({counter::ci, 73}), 0b0010);
    EXPECT_EQ(ace_of({counter::ci, 73}), 0b001);
    EXPECT_EQ(top_ace_of({counter::e1, 75}), 0b1001);
    EXPECT_EQ(ace_of({counter::e1, 75}), 0b100);
    EXPECT_EQ(top_ace_of({counter::ni, 43}), 0b1011);
    EXPECT_EQ(ace_of({counter::ni, 43}), 0b111);
    EXPECT_EQ(read_counter(0b101, 0b0111), (counter_value{counter::e1, 22}));
}

TEST(draft_2014, appendix_a_1_examples) {
    for (const auto& [segments, marks] : {std::pair{5U, 2U}, {11, 10}}) {
        sender decoding;
        mark_counts totals;
        marks_from_ace(decoding, 0, 2, totals);
        EXPECT_EQ(marks_from_ace(decoding, 2, segments, totals), marks);
    }
}

// Each without its last packet, which ACE tells of.
TEST(draft_2014, figure_8_examples) {
    using enum codepoint;
    for (const auto& [letters, field] :
         {std::pair<std::string_view, uint16_t>{"00000C0000", esq(6, 4, ect0, ce)},
          {"CCC0", esq(4, 0, ce, ect0)},
          {"00000000000000", esq(7, 7, ect0, ect0)},
          {"C0000", esq(1, 4, ect0, ce)},
          {"N", esq(0, 1, not_ect, ect0)},
          {"", esq(0, 0, ect0, ect0)}}) {
        EXPECT_EQ(encode_sequence(sequence_of(letters)), field) << letters;
        EXPECT_EQ(decode_sequence(field), sequence_of(letters)) << letters;
    }
    EXPECT_EQ(encode_sequence(sequence_of("0C0C")), std::nullopt);
    EXPECT_EQ(encode_sequence(sequence_of("0000000C")), std::nullopt);
}

TEST(draft_2014, every_sequence_field_survives_a_round_trip_and_is_not_zero) {
    for (uint16_t field = 0; field < 1024; ++field) {
        const std::optional<uint16_t> again = encode_sequence(decode_sequence(field));
        ASSERT_NE(again.value_or(0), 0) << field;
        EXPECT_EQ(decode_sequence(*again), decode_sequence(field));
    }
}

TEST(draft_2014, counts_are_exact_with_the_supplement_despite_lost_acks) {
    for (uint64_t seed = 0; seed < 200; ++seed) {
        random_source random(seed);
        receiver encoding;
        sender decoding;
        mark_counts made;
        mark_counts learnt;
        uint32_t unreported = 0;
        const auto acknowledge = [&](bool arrives) {
            wire::tcp_header ack;
            encoding.write(ack, wire::tcp_option_space, true);
            if (arrives) {
                decoding.decode(ack, delivering(std::exchange(unreported, 0)), learnt);
            }
        };
        const double ack_loss = seed % 2 == 0 ? 0 : 0.2;
        for (uint32_t packet = 0; packet < 520; ++packet) {
            // The unmarked tail gives both counters their turn.
            const bool tail = packet >= 500;
            const auto mark =
                tail || random.chance(0.5) ? codepoint::ect0 : static_cast<codepoint>(random.below(4));
            arrival marks;
            marks.add(mark, 1000);
            if (encoding.must_ack_before(marks)) {
                acknowledge(!random.chance(ack_loss));
            }
            encoding.on_arrival(marks);
            made += {.ce_packets = marks.ce_packets, .ect1_bytes = marks.bytes_of(codepoint::ect1)};
            ++unreported;
            if (tail || random.chance(0.3)) {
                acknowledge(tail || !random.chance(ack_loss));
            }
        }
        ASSERT_EQ(learnt.ce_packets, made.ce_packets) << "seed " << seed;
        ASSERT_EQ(learnt.ect1_bytes, made.ect1_bytes) << "seed " << seed;
    }
}

}  // namespace
}  // namespace aceline::ecn::draft_2014
