// Whichever way a super-segment leaves, the wire must see the frames that a plain builder makes.
#include <gtest/gtest.h>

#include <algorithm>

#include "drivers/emulated/frame.h"
#include "drivers/emulated/nic.h"
#include "offload/joiner.h"
#include "offload/restore.h"
#include "offload/segmenter.h"

namespace aceline::offload {
namespace {

using frame_list = std::vector<std::vector<uint8_t>>;
namespace flag = wire::tcp_flag;

// Both ends of a wire: it records what is sent, and yields what a test queued.
struct recorder final : pipeline::port_queue, packet::frame_sink {
    size_t receive(std::span<rte_mbuf*> frames) override {
        std::ranges::copy(arriving, frames.begin());
        return std::exchange(arriving, {}).size();
    }
    size_t transmit(std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* frame : frames) {
            send(0, packet::buffer(frame));
        }
        return frames.size();
    }
    void send(uint16_t /*port*/, packet::buffer frame) override { sent.push_back(packet::flatten(*frame)); }

    std::vector<rte_mbuf*> arriving;
    frame_list sent;
};

enum class storage : uint8_t { exclusive, shared, no_headroom, constant };

class transmit : public testing::Test {
protected:
    void TearDown() override {
        slices_.clear();
        EXPECT_EQ(pool_.in_use(), 0);
    }

    void begin(bool v4) {
        slices_.clear();
        pointers_.clear();
        route_ = {.key = {*wire::parse_ip_address(v4 ? "198.18.0.1" : "2001:db8::1"),
                          *wire::parse_ip_address(v4 ? "198.18.0.2" : "2001:db8::2")},
                  .remote_mac = {{2, 0, 0, 0, 0, 2}},
                  .local_mac = {{2, 0, 0, 0, 0, 1}}};
        out_ = {.header = {.source_port = 80,
                           .destination_port = 999,
                           .seq = {0xffff'f000},
                           .flags = flag::ack,
                           .window = 77}};
    }

    void add(uint16_t size, storage kind) {
        const wire::bytes data = wire::bytes(pattern()).subspan(out_.length, size);
        packet::slice made = packet::slice::of_constant(data);
        if (kind != storage::constant) {
            rte_mbuf* owner = pool_.allocate().release();
            owner->data_off = kind == storage::no_headroom ? 0 : owner->data_off;
            std::ranges::copy(data, packet::data_of(*owner));
            made = packet::slice(owner, packet::data_of(*owner), size);
            made.remember_sum(random_.chance(0.5) ? wire::sum_of(data) : 0);
        }
        if (kind == storage::shared) {
            slices_.push_back(made.share(0, 1));
        }
        pointers_.push_back(&slices_.emplace_back(std::move(made)));
        out_.payload = pointers_;
        out_.length += size;
    }

    void add_many(size_t count, storage kind = storage::exclusive) {
        while (count-- != 0) {
            add(1000, kind);
        }
    }

    void draw() {
        begin(random_.chance(0.5));
        const uint32_t outer_tag = random_.chance(0.3) ? 0x88a80005 : 0U;
        route_.prefix = wire::vlan_tags{{outer_tag, outer_tag != 0 && random_.chance(0.5) ? 0x81000007 : 0}};
        out_.header.flags |= static_cast<uint16_t>(random_.below(512) & (flag::ace | flag::fin | flag::psh));
        out_.header.options = {
            .present = static_cast<uint8_t>(random_.below(256) &
                                            (wire::tcp_option::timestamps | wire::tcp_option::accecn)),
            .sack_count = static_cast<uint8_t>(random_.below(3)),
            .timestamp = static_cast<uint32_t>(random_.next()),
            .accecn = {{1, 2, 3}, static_cast<uint8_t>(random_.below(4))}};
        out_.mark = static_cast<ecn::codepoint>(random_.below(4));
        out_.dscp = static_cast<uint8_t>(random_.below(64));
        out_.cwr_on_first_only = random_.chance(0.3);
        const auto usual = static_cast<uint16_t>(1 + random_.below(1015));
        for (uint64_t left = random_.chance(0.1) ? 64 : random_.below(20); left != 0; --left) {
            add(random_.chance(0.9) ? usual : static_cast<uint16_t>(1 + random_.below(1015)),
                random_.chance(0.7) ? storage::exclusive : static_cast<storage>(random_.below(4)));
        }
    }

    frame_list expected() const {
        const emulated::addressing way{{route_.remote_mac, route_.local_mac, route_.prefix.vlan()},
                                       {.source = route_.key.local_address,
                                        .destination = route_.key.remote_address,
                                        .dscp = out_.dscp,
                                        .ecn = out_.mark}};
        if (pointers_.empty()) {
            return {emulated::make_tcp_frame(way, out_.header)};
        }
        frame_list frames;
        uint32_t offset = 0;
        for (const packet::slice* part : pointers_) {
            wire::tcp_header header = out_.header;
            header.seq += offset;
            const int cleared = (part != pointers_.back() ? flag::fin | flag::psh : 0) |
                                (offset != 0 && out_.cwr_on_first_only ? flag::cwr : 0);
            header.flags &= static_cast<uint16_t>(~cleared);
            frames.push_back(
                emulated::make_tcp_frame(way, header, wire::bytes(pattern()).subspan(offset, part->size())));
            offset += part->size();
        }
        return frames;
    }

    std::vector<rte_mbuf*> build(const capabilities& port, bool tso = true) {
        std::vector<rte_mbuf*> frames(segmenter::max_frames);
        segmenter cutter(port, pool_, counts_);
        frames.resize(tso ? cutter.for_nic(route_, out_, frames.data())
                          : cutter.wire_segments(route_, out_, frames.data()));
        return frames;
    }

    frame_list on_wire(std::vector<rte_mbuf*> frames, const nic::behaviour& habits = {}) {
        recorder wire;
        nic::model card(habits, wire, pool_);
        card.transmit(frames);
        EXPECT_EQ(card.counts().refused, 0);
        return wire.sent;
    }

    nic::behaviour any_nic() {
        return {.cwr = static_cast<nic::cwr_habit>(random_.below(3)),
                .max_buffers = static_cast<uint16_t>(1 + random_.below(70)),
                .max_buffers_per_segment = static_cast<uint16_t>(1 + random_.below(8))};
    }

    static const std::vector<uint8_t>& pattern() {
        static const std::vector<uint8_t> bytes = [] {
            std::vector<uint8_t> made(UINT16_MAX);
            std::ranges::generate(
                made, [random = random_source(7)]() mutable { return static_cast<uint8_t>(random.next()); });
            return made;
        }();
        return bytes;
    }

    packet::pool pool_{{.buffers = 511}};
    random_source random_{1};
    counters<counter> counts_;
    packet::path route_;
    tcp::outgoing out_;
    std::deque<packet::slice> slices_;
    std::vector<const packet::slice*> pointers_;
};

TEST_F(transmit, software_makes_the_right_frames_with_any_checksum_offload) {
    for (int trial = 0; trial < 400; ++trial) {
        draw();
        const capabilities port{random_.chance(0.5) ? uint16_t{1} : uint16_t{2}, random_.chance(0.5),
                                random_.chance(0.5)};
        // The second time is a retransmission.
        for (int time = 0; time < 2; ++time) {
            ASSERT_EQ(on_wire(build(port), {.max_buffers_per_segment = port.max_buffers}), expected())
                << trial;
        }
    }
}

TEST_F(transmit, tso_makes_the_same_frames_on_any_nic) {
    for (int trial = 0; trial < 400; ++trial) {
        draw();
        const nic::behaviour habits = any_nic();
        const std::vector<rte_mbuf*> first = build(habits.capabilities());
        const std::vector<rte_mbuf*> overtaking = build(habits.capabilities());
        ASSERT_EQ(on_wire(overtaking, habits), expected()) << trial;
        ASSERT_EQ(on_wire(first, habits), expected()) << trial;
    }
    EXPECT_GT(counts_[counter::tso_frames], 400);
}

TEST_F(transmit, segments_are_joined_again_only_where_the_aqm_marked_them_alike) {
    for (int trial = 0; trial < 400; ++trial) {
        draw();
        const nic::behaviour habits = any_nic();
        std::vector<rte_mbuf*> frames = build(habits.capabilities(), false);
        frame_list wanted = expected();
        const uint32_t ip = 14 + 4 * route_.prefix.vlan().count();
        for (size_t i = 0; i < frames.size(); ++i) {
            if (random_.chance(0.1)) {
                const auto marked = static_cast<uint8_t>(out_.dscp << 2 | 3);
                wire::set_traffic_class(packet::data_of(*frames[i]) + ip, marked, false);
                wire::set_traffic_class(&wanted[i][ip], marked);
            }
        }
        frames.resize(join_for_tso(frames, habits.capabilities(), counts_));
        ASSERT_EQ(on_wire(frames, habits), wanted) << trial;
    }
    EXPECT_GT(counts_[counter::tso_frames], 200);
}

TEST_F(transmit, marked_segments_stay_apart_if_the_receiver_might_count_them_as_one) {
    for (const bool uncut : {false, true}) {
        begin(true);
        add_many(10);
        out_.mark = ecn::codepoint::ce;
        capabilities port = nic::behaviour{}.capabilities();
        port.tso.may_deliver_uncut = uncut;
        std::vector<rte_mbuf*> frames = build(port, false);
        frames.resize(join_for_tso(frames, port, counts_));
        EXPECT_EQ(frames.size(), uncut ? 10 : 1);
        EXPECT_EQ(on_wire(frames), expected());
    }
}

TEST_F(transmit, tso_is_withheld_only_while_cwr_is_at_risk) {
    for (const nic::cwr_habit habit : {nic::cwr_habit::keeps, nic::cwr_habit::first_only}) {
        for (uint32_t ace = 0; ace < 8; ++ace) {
            begin(true);
            add_many(10);
            out_.header.set_ace(ace);
            std::vector<rte_mbuf*> frames = build(nic::behaviour{.cwr = habit}.capabilities());
            EXPECT_EQ(frames.size(), habit == nic::cwr_habit::keeps || (ace & 2) == 0 ? 1 : 10);
            on_wire(frames);
        }
    }
}

TEST_F(transmit, exclusive_payload_leaves_in_its_own_mbuf) {
    begin(false);
    add_many(10);
    const std::vector<rte_mbuf*> frames = build({});
    EXPECT_EQ(pool_.in_use(), 10);
    EXPECT_EQ(frames.at(9), pointers_[9]->owner());
    on_wire(frames);
}

TEST_F(transmit, an_empty_pool_is_counted_and_leaks_nothing) {
    for (const capabilities& port : {capabilities{}, capabilities{2}, nic::behaviour{}.capabilities()}) {
        begin(true);
        add_many(10, storage::shared);
        std::vector<packet::buffer> hoard;
        while (packet::buffer next = pool_.allocate()) {
            hoard.push_back(std::move(next));
        }
        hoard.resize(hoard.size() - 5);
        counts_ = {};
        const std::vector<rte_mbuf*> frames = build(port);
        hoard.clear();
        EXPECT_LT(frames.size(), 10);
        EXPECT_EQ(on_wire(frames).size() + counts_[counter::drop_no_buffer], 10);
    }
}

TEST_F(transmit, what_lro_merged_is_split_into_the_same_payload_and_headers) {
    for (const bool v4 : {true, false}) {
        begin(v4);
        add_many(5, storage::constant);
        add(333, storage::constant);
        out_.header.flags |= flag::ace | flag::psh;
        out_.mark = ecn::codepoint::ce;
        recorder wire;
        frame_list wanted = expected();
        for (std::vector<uint8_t>& frame : wanted) {
            if (v4) {
                wire::store16(&frame[18], static_cast<uint32_t>(wire.arriving.size()));  // identification
                wire::set_ipv4_checksum(&frame[14]);
            }
            wire.arriving.push_back(pool_.copy_of(frame).release());
        }
        std::array<rte_mbuf*, 8> frames{};
        ASSERT_EQ(nic::model({.lro = nic::lro_habit::respects_ecn}, wire, pool_).receive(frames), 1);
        const packet::buffer merged(frames[0]);
        EXPECT_EQ(
            split_merged(*merged, wire::parse_frame(packet::first_bytes(*merged)), 1500, pool_, 0, wire),
            split_result::done);
        EXPECT_EQ(wire.sent, wanted);
    }
}

TEST_F(transmit, unfinished_checksums_are_finished) {
    begin(true);
    const emulated::addressing way{.ip = {route_.key.local_address, route_.key.remote_address}};
    const wire::bytes payload = wire::bytes(pattern()).first(3001);  // more than one mbuf
    for (const auto& [whole, field] : {std::pair{emulated::make_tcp_frame(way, out_.header, payload), 50},
                                       std::pair{emulated::make_udp_frame(way, 1, 2, payload), 40}}) {
        const packet::buffer frame = pool_.copy_of(whole);
        wire::store16(packet::data_of(*frame) + field, 0x1234);
        finish_checksum(*frame, wire::parse_frame(whole));
        EXPECT_EQ(packet::flatten(*frame), whole);
    }
}

}  // namespace
}  // namespace aceline::offload
