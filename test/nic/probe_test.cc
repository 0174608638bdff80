#include "app/probe/probe.h"

#include <gtest/gtest.h>

#include "app/probe/transfer.h"
#include "base/error.h"
#include "drivers/emulated/frame.h"
#include "drivers/emulated/loopback.h"
#include "drivers/emulated/nic.h"

namespace aceline::nic {
namespace {

// The driver offers `offered`, whatever the NIC really does.
findings probe_of(const behaviour& habits, const offload::capabilities& offered = behaviour{}.capabilities(),
                  bool cabled = true) {
    packet::pool buffers({.buffers = 511});
    findings found;
    {
        loopback ends;
        loopback elsewhere;
        model card(habits, ends.first, buffers);
        instant now;
        found = probe({&card, {{2, 0, 0, 0, 0, 1}}, offered},
                      {cabled ? &ends.second : &elsewhere.second, {{2, 0, 0, 0, 0, 2}}}, buffers,
                      [&] { return now += 10ms; });
    }
    EXPECT_EQ(buffers.in_use(), 0);
    return found;
}

TEST(probe, identifies_each_habit_of_tso_and_lro) {
    constexpr uint16_t cwr = wire::tcp_flag::cwr;
    const findings best = probe_of({.cwr = cwr_habit::keeps, .lro = lro_habit::respects_ecn});
    EXPECT_EQ(best.tso->flags, altered_flags{});
    EXPECT_EQ(recommended_offload(best), "{tso: on, tso_keeps_cwr: true, lro: on, lro_respects_ecn: true}");

    const findings classic = probe_of({.cwr = cwr_habit::first_only, .lro = lro_habit::ignores_ecn});
    EXPECT_EQ(classic.tso->flags, (altered_flags{0, cwr, cwr}));
    EXPECT_FALSE(classic.lro.keeps_ip_ecn);
    EXPECT_FALSE(classic.lro.keeps_ace);
    EXPECT_EQ(recommended_offload(classic), "{tso: on, tso_keeps_cwr: false, lro: off}");
    EXPECT_NE(as_text(classic, "0000:3b:00.1", "net_i40e").find("middle segments   alters CWR\n"),
              std::string::npos);

    const findings old = probe_of({.cwr = cwr_habit::not_on_last});
    EXPECT_EQ(old.tso->flags, (altered_flags{0, 0, cwr}));
    EXPECT_EQ(old.lro.merged_frames, 0);
    EXPECT_EQ(recommended_offload(old), "{tso: on, tso_keeps_cwr: false, lro: off}");
}

TEST(probe, finds_a_descriptor_limit_that_the_driver_does_not_report) {
    EXPECT_EQ(recommended_offload(probe_of({.max_buffers = 17})),
              "{tso: on, tso_keeps_cwr: true, tso_max_buffers: 17, lro: off}");
}

TEST(probe, advises_against_tso_that_clears_ae_or_loses_segments_or_is_missing) {
    EXPECT_EQ(recommended_offload(probe_of({.keeps_ae = false})), "{tso: off, lro: off}");
    EXPECT_EQ(recommended_offload(probe_of({.min_mss = 1200})), "{tso: off, lro: off}");
    EXPECT_FALSE(probe_of({}, {}).tso);
}

// A NIC that alters the data segments that it sends, and then gives them a right checksum.
class altering_queue final : public pipeline::port_queue {
public:
    altering_queue(pipeline::port_queue& wire, std::function<void(emulated::frame&)> alter)
        : wire_(wire), alter_(std::move(alter)) {}

    size_t receive(std::span<rte_mbuf*> frames) override { return wire_.receive(frames); }
    size_t transmit(std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* leaving : frames) {
            if (emulated::frame view(*leaving); view.has_data()) {
                alter_(view);
                view.rewrite_tcp();
            }
        }
        return wire_.transmit(frames);
    }

private:
    pipeline::port_queue& wire_;
    std::function<void(emulated::frame&)> alter_;
};

// A wire takes a copy of each frame, and so the witness's are never shared with its send queues.
findings probe_and_transfer(const std::function<void(emulated::frame&)>& alter) {
    packet::pool buffers({.buffers = 8191});
    loopback ends;
    altering_queue wire(ends.first, alter);
    model card({.cwr = cwr_habit::first_only}, wire, buffers);
    model plain({}, ends.second, buffers);
    const pipeline::port_attachment subject{&card, {{2, 0, 0, 0, 0, 1}}, behaviour{}.capabilities()};
    const pipeline::port_attachment witness{&plain, {{2, 0, 0, 0, 0, 2}}};
    instant now{1s};
    findings found = probe(subject, witness, buffers, [&] { return now += 10ms; });
    found.transfer = try_transfer(subject, witness, found, buffers, [&] { return now += 200us; });
    return found;
}

TEST(probe, ends_with_a_transfer_whose_bytes_and_marks_are_verified) {
    const transfer_findings sound = *probe_and_transfer([](emulated::frame&) {}).transfer;
    EXPECT_TRUE(sound.passed());
    EXPECT_EQ(sound.bytes, 8'000'000U);
    EXPECT_GT(sound.marks_received, 20U);
    EXPECT_GT(sound.super_segments, 0U);
}

TEST(probe, finds_a_nic_that_alters_options_or_the_payload_of_full_segments) {
    const findings found = probe_and_transfer([](emulated::frame& frame) {
        frame.tcp->options.accecn.values[1] ^= frame.payload().size() == 1000 ? 1 : 0;
        if (frame.payload().size() > 1000) {
            frame.payload()[0] ^= 1;
        }
    });
    EXPECT_FALSE(found.tso->keeps_options);
    EXPECT_EQ(recommended_offload(found), "{tso: off, lro: off}");
    EXPECT_FALSE(found.transfer->passed());
}

TEST(probe, says_when_there_is_no_cable) {
    EXPECT_THROW(probe_of({}, {}, false), input_error);
}

}  // namespace
}  // namespace aceline::nic
