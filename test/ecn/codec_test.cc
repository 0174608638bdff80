// AccECN's encoder against its decoder, across a path that loses, copies and reorders ACKs.
#include <gtest/gtest.h>

#include <vector>

#include "base/random.h"
#include "ecn/decoder.h"
#include "ecn/encoder.h"

namespace aceline::ecn {
namespace {

constexpr uint32_t segment_size = 1460;

struct ack_path {
    bool with_option = true;
    double marking = 0;
    double loss = 0;
    double lateness = 0;    // the chance that an ACK comes again, after newer ones
    uint32_t stretch = 2;   // segments for each ACK, where marks do not call for one sooner
    uint32_t thinning = 1;  // one ACK in this many passes
};

class half_connection {
public:
    half_connection(const ack_path& path, uint64_t seed) : path_(path), random_(seed) {
        wire::tcp_header syn_ack;
        fill_in(syn_ack);
        decoding_.start(syn_ack);
    }

    void transfer(uint32_t segments) {
        for (uint32_t sent = 1; sent <= segments; ++sent) {
            arrival marks;
            const codepoint unmarked = random_.chance(0.1) ? codepoint::ect1 : codepoint::ect0;
            marks.add(random_.chance(path_.marking) ? codepoint::ce : unmarked, segment_size);
            made += {marks.ce_packets, marks.bytes_of(codepoint::ce), marks.bytes_of(codepoint::ect0),
                     marks.bytes_of(codepoint::ect1)};
            received_ += segment_size;
            if (encoding_.on_arrival(marks, true) || sent % path_.stretch == 0 || sent == segments) {
                acknowledge(sent == segments);
            }
        }
    }

    mark_counts made;
    mark_counts learnt;
    news answered;

private:
    void fill_in(wire::tcp_header& ack) {
        encoding_.write_ace(ack, made);
        if (path_.with_option) {
            encoding_.write_option(ack.options, wire::tcp_option_space, made, false);
        }
    }

    void acknowledge(bool last) {
        wire::tcp_header ack{.ack = received_};
        fill_in(ack);
        if (last || (++acks_ % path_.thinning == 0 && !random_.chance(path_.loss))) {
            arrive(ack);
        }
        if (!late_.empty() && late_.back().ack.before(acknowledged_) && random_.chance(0.3)) {
            arrive(late_.back());
            late_.pop_back();
        }
        if (random_.chance(path_.lateness)) {
            late_.push_back(ack);
        }
    }

    void arrive(const wire::tcp_header& ack) {
        const uint32_t bytes = later(ack.ack, acknowledged_).since(acknowledged_);
        const ack_facts facts{.delivered_bytes = bytes,
                              .delivered_segments = bytes / segment_size,
                              .mss = segment_size,
                              .advances = bytes != 0,
                              .old = ack.ack.before(acknowledged_)};
        const decoded step = decoding_.decode(ack, facts, learnt);
        EXPECT_FALSE(step.inconsistent);
        answered.ce_packets += step.ce_packets;
        answered.ce_bytes += step.ce_bytes;
        acknowledged_ += bytes;
    }

    ack_path path_;
    random_source random_;
    encoder encoding_;
    decoder decoding_;
    seq32 received_;
    seq32 acknowledged_;
    uint32_t acks_ = 0;
    std::vector<wire::tcp_header> late_;
};

TEST(codec, counts_are_exact_with_the_option_however_acks_fare) {
    for (uint64_t seed = 0; seed < 200; ++seed) {
        random_source random(seed);
        half_connection flow({.marking = random.unit(),
                              .loss = random.unit() * 0.9,
                              .lateness = 0.1,
                              .stretch = 1 + static_cast<uint32_t>(random.below(40))},
                             seed);
        flow.transfer(1000);
        ASSERT_EQ(flow.learnt, flow.made) << "seed " << seed;
        ASSERT_EQ(flow.answered.ce_bytes, flow.made.ce_bytes) << "seed " << seed;
    }
}

TEST(codec, byte_counters_stay_exact_over_several_laps) {
    half_connection flow({.marking = 0.4, .loss = 0.5}, 1);
    flow.transfer(100'000);
    EXPECT_GT(flow.made.ce_bytes, 3U << 24);
    EXPECT_EQ(flow.learnt, flow.made);
}

// Appendix A.3: the segments are of one size, so the estimate of bytes is exact too.
TEST(codec, ace_alone_is_exact_when_no_ack_is_lost) {
    for (const double marking : {0.01, 0.2, 0.7, 1.0}) {
        half_connection flow({.with_option = false, .marking = marking, .lateness = 0.1}, 2);
        flow.transfer(2000);
        EXPECT_EQ(flow.learnt, (mark_counts{.ce_packets = flow.made.ce_packets}));
        EXPECT_EQ(flow.answered.ce_bytes, flow.made.ce_bytes);
    }
}

TEST(codec, ace_alone_does_not_under_report_heavy_marking_through_thinned_acks) {
    for (const double marking : {0.3, 0.6, 0.9, 1.0}) {
        for (const uint32_t thinning : {2, 4, 8, 16, 32}) {
            half_connection flow({.with_option = false, .marking = marking, .thinning = thinning}, thinning);
            flow.transfer(5000);
            EXPECT_GE(flow.learnt.ce_packets, flow.made.ce_packets * 95 / 100) << marking << " " << thinning;
        }
    }
}

wire::tcp_header ack_with(uint32_t ace, uint32_t ect0_field, uint32_t ce_field) {
    wire::tcp_header ack;
    ack.set_ace(ace);
    ack.options.present = wire::tcp_option::accecn;
    ack.options.accecn = {.values = {ect0_field, ce_field}, .field_count = 2};
    return ack;
}

TEST(codec, appendix_a_1_example) {
    decoder decoding;
    mark_counts totals;
    decoding.start(ack_with(0, 1, 33'554'433 % (1U << 24)));
    const ack_facts facts{.delivered_bytes = 1460, .delivered_segments = 1, .mss = 1460, .advances = true};
    EXPECT_EQ(decoding.decode(ack_with(6, 1, 1461), facts, totals).ce_bytes, 1460U);
}

TEST(codec, appendix_a_2_2_examples) {
    struct row {
        uint32_t step;
        uint32_t segments;
        uint32_t ce_bytes;
        uint32_t marks;
    };
    for (const row& r : {row{0, 8, 1460, 8}, {2, 10, 1460, 2}, {7, 15, 10'200, 7}}) {
        decoder decoding;
        mark_counts totals;
        const ack_facts facts{.delivered_bytes = r.segments * 1460,
                              .delivered_segments = r.segments,
                              .mss = 1460,
                              .advances = true};
        EXPECT_EQ(decoding.decode(ack_with(5 + r.step, 1, r.ce_bytes), facts, totals).ce_packets, r.marks);
    }
}

TEST(codec, laps_made_while_the_option_was_crowded_out_are_counted) {
    decoder decoding;
    mark_counts totals;
    const ack_facts megabyte{
        .delivered_bytes = 1'000'000, .delivered_segments = 1000, .mss = 1000, .advances = true};
    decoding.decode(ack_with(5, 1'000'001, 0), megabyte, totals);
    wire::tcp_header bare;
    bare.set_ace(5);
    for (int i = 0; i < 38; ++i) {
        decoding.decode(bare, megabyte, totals);
    }
    decoding.decode(ack_with(5, 40'000'001 % (1U << 24), 0), megabyte, totals);
    EXPECT_EQ(totals, (mark_counts{.ect0_bytes = 40'000'000}));
}

TEST(codec, sack_keeps_two_blocks_where_the_option_cannot_fit_beside_them) {
    encoder encoding;
    arrival marks;
    marks.add(codepoint::ce, 100);
    encoding.on_arrival(marks, true);
    wire::tcp_options options{.present = wire::tcp_option::timestamps, .sack_count = 2};
    EXPECT_FALSE(encoding.write_option(options, 32, {.ce_packets = 1, .ce_bytes = 100}, false));
    EXPECT_EQ(options.sack_count, 2);
    EXPECT_FALSE(options.has(wire::tcp_option::accecn));
}

}  // namespace
}  // namespace aceline::ecn
