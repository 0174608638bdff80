#include "offload/coalescer.h"

#include <gtest/gtest.h>

#include <functional>

#include "base/random.h"

namespace aceline::offload {
namespace {

using ecn::codepoint;
namespace flag = wire::tcp_flag;

constexpr uint32_t full = 1000;
constexpr merge_rules accurate{.room = 1 << 20, .decoded_ace = 5};
constexpr merge_rules classic{.room = 1 << 20, .ace_is_counter = false};

// The nth segment of a stream whose sequence numbers wrap.
tcp::segment nth(uint32_t n, codepoint mark = codepoint::ect0, uint32_t ace = 5) {
    tcp::segment made{.header = {.seq = seq32{0xffff'fa00} + n * full, .ack = {77}, .flags = flag::ack},
                      .length = full};
    made.header.set_ace(ace);
    made.header.options = {.present = wire::tcp_option::timestamps | wire::tcp_option::accecn,
                           .timestamp = 9,
                           .accecn = {.values = {n}, .field_count = 1}};
    made.marks.add(mark, full);
    return made;
}

std::vector<tcp::segment> coalesced(const std::vector<tcp::segment>& stream, merge_rules rules) {
    std::vector<tcp::segment> made;
    for (size_t i = 0; i < stream.size();) {
        tcp::segment first = stream[i++];
        for (coalescer run(first, rules); i < stream.size() && run.accepts(stream[i]); ++i) {
            run.merge(stream[i]);
        }
        made.push_back(first);
        if (rules.decoded_ace) {
            rules.decoded_ace = first.header.ace();
        }
    }
    return made;
}

TEST(coalescer, merges_across_marks_and_counts_each) {
    const auto made =
        coalesced({nth(0), nth(1, codepoint::ce), nth(2, codepoint::ect1), nth(3, codepoint::ce)}, accurate);
    ASSERT_EQ(made.size(), 1);
    EXPECT_EQ(made[0].length, 4 * full);
    EXPECT_EQ(made[0].marks.packets, 4);
    EXPECT_EQ(made[0].marks.ce_packets, 2);
    EXPECT_EQ(made[0].marks.bytes, (std::array<uint32_t, 4>{0, full, full, 2 * full}));
    EXPECT_TRUE(made[0].marks.ce_began_within);
}

TEST(coalescer, passes_on_the_newest_feedback_and_window) {
    tcp::segment last = nth(2, codepoint::ect0, 0);
    last.header.window = 123;
    tcp::segment pushed = nth(1, codepoint::ect0, 7);
    pushed.header.flags |= flag::psh;
    const auto made = coalesced({nth(0), pushed, last}, accurate);
    ASSERT_EQ(made.size(), 1);
    EXPECT_EQ(made[0].header.flags, flag::ack | flag::psh);
    EXPECT_EQ(made[0].header.window, 123);
    EXPECT_EQ(made[0].header.options.accecn.values[0], 2);
}

TEST(coalescer, counts_the_first_segments_own_advance_of_ace) {
    EXPECT_EQ(coalesced({nth(0, codepoint::ect0, 7), nth(1, codepoint::ect0, 0)}, accurate).size(), 1);
    EXPECT_EQ(coalesced({nth(0, codepoint::ect0, 7), nth(1, codepoint::ect0, 1)}, accurate).size(), 2);
}

TEST(coalescer, no_mark_or_advance_of_ace_is_lost_in_any_pattern) {
    random_source random(1);
    for (int trial = 0; trial < 300; ++trial) {
        const double marking = random.unit();
        std::vector<tcp::segment> stream;
        ecn::arrival sent;
        uint32_t counter = 5;
        for (uint32_t n = 0; n < 60; ++n) {
            counter += random.chance(marking) ? static_cast<uint32_t>(random.below(8)) : 0;
            stream.push_back(
                nth(n, random.chance(marking) ? codepoint::ce : static_cast<codepoint>(random.below(3)),
                    counter));
            sent.add(stream.back().marks.first, full);
        }
        uint32_t decoded = 5;
        for (const tcp::segment& merged : coalesced(stream, accurate)) {
            ASSERT_LE(merged.marks.ce_packets, 7);
            decoded += (merged.header.ace() - decoded) & 7;
            sent.ce_packets -= merged.marks.ce_packets;
            for (size_t mark = 0; mark < 4; ++mark) {
                sent.bytes[mark] -= merged.marks.bytes[mark];
            }
        }
        ASSERT_EQ(decoded, counter);
        ASSERT_EQ(sent.ce_packets, 0);
        ASSERT_EQ(sent.bytes, (std::array<uint32_t, 4>{}));
    }
}

TEST(coalescer, keeps_apart_what_the_connection_must_see_alone) {
    const std::vector<std::function<void(tcp::segment&)>> changes{
        [](auto& s) { s.header.seq += 1; },
        [](auto& s) { s.header.ack += 1; },
        [](auto& s) { s.length = 0; },
        [](auto& s) { s.header.flags |= flag::fin; },
        [](auto& s) { s.header.flags |= flag::rst; },
        [](auto& s) { s.header.flags |= flag::syn; },
        [](auto& s) { s.header.flags |= flag::urg; },
        [](auto& s) { s.header.options.sack_count = 1; },
        [](auto& s) { s.header.options.timestamp += 1; },
        [](auto& s) { s.header.options.timestamp_echo += 1; },
        [](auto& s) { s.header.options.present = wire::tcp_option::timestamps; },
        [](auto& s) { s.header.options.accecn.order1 = true; },
        [](auto& s) { s.header.options.accecn.field_count = 2; },
        [](auto& s) { s.marks.dscp = 3; }};
    for (size_t i = 0; i < changes.size() * 2; ++i) {
        std::vector stream{nth(0), nth(1)};
        changes[i / 2](stream[i % 2]);
        EXPECT_EQ(coalesced(stream, accurate).size(), 2) << i;
    }
}

TEST(coalescer, obeys_the_connections_rules) {
    EXPECT_EQ(coalesced({nth(0), nth(1), nth(2)}, {.room = 3 * full - 1}).size(), 2);
    EXPECT_EQ(coalesced({nth(0), nth(1)}, {.room = 0}).size(), 2);
    EXPECT_EQ(
        coalesced({nth(0), nth(1), nth(2, codepoint::ce)}, {.room = 1 << 20, .across_marks = false}).size(),
        2);
    EXPECT_EQ(coalesced({nth(0, codepoint::ect0, 0), nth(1, codepoint::ce, 0)}, classic).size(), 1);
    EXPECT_EQ(coalesced({nth(0, codepoint::ect0, 0), nth(1, codepoint::ect0, 1)}, classic).size(), 2);
    // The second CWR would end the echo of the first segment's mark.
    EXPECT_EQ(coalesced({nth(0, codepoint::ce, 2), nth(1, codepoint::ect0, 2)}, classic).size(), 2);
}

}  // namespace
}  // namespace aceline::offload
