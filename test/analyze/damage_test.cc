// What a capture wraps, repeats or lacks must not change the verdict on the peers.
#include <gmock/gmock.h>
#include <malloc.h>

#include "conversation.h"

namespace aceline::analyze::testing {
namespace {

using ::testing::Contains;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

// Every third of 60 segments is CE, and every second is acknowledged.
conversation marked_upload(bool with_option) {
    conversation talk;
    talk.accecn(with_option);
    for (uint32_t sent = 1; sent <= 60; ++sent) {
        talk.upload(1, sent % 3 == 0 ? mark::ce : mark::ect0);
        const uint32_t marks = sent / 3;
        const std::array<uint32_t, 3> counters{1 + (sent - marks) * 1000, marks * 1000, 1};
        if (sent % 2 == 0) {
            talk.server({.ace = static_cast<uint8_t>((5 + marks) % 8),
                         .counters = with_option ? std::optional(counters) : std::nullopt});
        }
    }
    return talk;
}

constexpr ecn::mark_counts marks_of_the_upload{20, 20'000, 40'000, 0};

octets under_ethernet(uint16_t type, const octets& payload) {
    return octets(12, 2) + file_builder(true).number(type, 2) + payload;
}

octets under_ip(uint8_t protocol, const octets& payload, mark outer = mark::not_ect) {
    octets header(wire::ipv4_header_length);
    wire::write_ip(header.data(), {.source = *wire::parse_ip_address("198.18.9.1"),
                                   .destination = *wire::parse_ip_address("198.18.9.2"),
                                   .payload_length = static_cast<uint16_t>(payload.size()),
                                   .protocol = protocol,
                                   .ecn = outer});
    return under_ethernet(0x0800, header + payload);
}

octets under_udp(uint16_t port, const octets& payload) {
    const file_builder network(true);
    return under_ip(17, octets{200, 1} + network.number(port, 2) + network.number(payload.size() + 8, 2) +
                            octets(2) + payload);
}

using wrapper = std::function<octets(const octets&)>;

outcome audit_wrapped(const conversation& talk, const wrapper& wrap, size_t snap = SIZE_MAX) {
    file_builder builder;
    builder.pcap();
    for (size_t i = 0; i < talk.packets.size(); ++i) {
        builder.record(i * 1ms, wrap(talk.packets[i]), snap);
    }
    return audit(builder.file);
}

TEST(tunnels, are_opened) {
    struct row {
        std::string_view name;
        uint16_t number;  // an EtherType, an IP protocol or a UDP port
        octets (*under)(uint16_t, const octets&);
        octets header;
    };
    const auto ip = [](uint16_t protocol, const octets& payload) {
        return under_ip(static_cast<uint8_t>(protocol), payload);
    };
    const octets ethernet = under_ethernet(0x0800, {});
    const std::vector<row> rows{
        {"PPPoE", 0x8864, under_ethernet, {0x11, 0, 0, 1, 0, 0, 0, 0x21}},
        {"MPLS", 0x8847, under_ethernet, {0, 1, 0, 64, 0, 2, 1, 64}},
        {"MPLS pseudowire", 0x8847, under_ethernet, octets{0, 2, 1, 64, 0, 0, 0, 0} + ethernet},
        {"SNAP", 1100, under_ethernet, {0xaa, 0xaa, 3, 0, 0, 0, 8, 0}},
        {"IP in IP", 4, ip, {}},
        {"GRE with a key", 47, ip, {0x20, 0, 8, 0, 0, 0, 0, 7}},
        {"ERSPAN I", 47, ip, octets{0, 0, 0x88, 0xbe} + ethernet},
        {"ERSPAN II", 47, ip, octets{0x10, 0, 0x88, 0xbe} + octets(12) + ethernet},
        {"ERSPAN III", 47, ip, octets{0x10, 0, 0x22, 0xeb} + octets(16) + ethernet},
        {"VXLAN", 4789, under_udp, octets{8, 0, 0, 0, 0, 0, 42, 0} + ethernet},
        {"Geneve", 6081, under_udp, octets{1, 0, 0x65, 0x58, 0, 0, 42, 0} + octets(4) + ethernet},
        {"GTP-U", 2152, under_udp, octets{0x30, 255} + octets(6)},
        {"GTP-U of 5G", 2152, under_udp, octets{0x34, 255} + octets(9) + octets{0x85, 1, 0, 9, 0}}};
    const conversation talk = marked_upload(true);
    conversation opening;
    opening.client({.flags = wire::tcp_flag::syn, .ace = 0b111});
    for (const row& each : rows) {
        SCOPED_TRACE(each.name);
        const wrapper wrap = [&](const octets& packet) {
            return each.under(each.number, each.header + packet);
        };
        const connection_result found = audit_wrapped(talk, wrap).connections.at(0);
        EXPECT_EQ(found.verdict(), "working");
        EXPECT_EQ(found.to_server.seen, marks_of_the_upload);
        EXPECT_EQ(found.to_server.reported, marks_of_the_upload);
        // Cut anywhere before the end of the fixed TCP header, a frame is skipped.
        const drivers::capture_record whole{.wire_length = 2000};
        const octets frame = wrap(opening.packets[0]);
        for (size_t snap = 0; snap < frame.size() - 4; ++snap) {
            const octets kept(frame.begin(), frame.begin() + static_cast<ptrdiff_t>(snap));
            drivers::capture_record record = whole;
            record.data = kept;
            segment decoded;
            EXPECT_NE(decode(record, decoded), frame_kind::tcp);
        }
    }
}

TEST(tunnels, that_cannot_be_opened_are_counted) {
    const conversation talk = marked_upload(true);
    const outcome found = audit_wrapped(talk, [](const octets& packet) { return under_ip(50, packet); });
    EXPECT_EQ(found.summary.kinds[frame_kind::unopened], talk.packets.size());
}

TEST(tunnels, have_their_outer_field_checked) {
    const auto with_outer = [](const conversation& talk, mark on_data, const octets& gre = {0, 0, 8, 0}) {
        return audit_wrapped(talk, [&](const octets& packet) {
            return under_ip(47, gre + packet, packet.size() > 1000 ? on_data : mark::not_ect);
        });
    };
    conversation unmarked;
    unmarked.accecn(true).upload(2, mark::ect0);
    unmarked.server({.counters = {{2001, 0, 1}}});
    EXPECT_THAT(with_outer(unmarked, mark::ect0).rules(), IsEmpty());
    EXPECT_THAT(with_outer(unmarked, mark::ce).rules(), Contains("ce-unreported"));
    EXPECT_THAT(with_outer(unmarked, mark::not_ect).connections.at(0).notes,
                Contains(HasSubstr("Not-ECT in the outer")));
    const octets erspan = octets{0, 0, 0x88, 0xbe} + under_ethernet(0x0800, {});
    EXPECT_THAT(with_outer(unmarked, mark::ce, erspan).rules(), IsEmpty())
        << "only the mirror's copy was marked";

    conversation without_ecn;
    without_ecn.handshake(0, 0, 0).upload(2, mark::not_ect, 0);
    EXPECT_THAT(with_outer(without_ecn, mark::ect0).rules(), ::testing::ElementsAre("tunnel-ecn"));
}

TEST(damage, frames_seen_twice_count_once) {
    const conversation talk = marked_upload(true);
    for (const size_t lag : {0, 1, 7}) {
        file_builder builder;
        builder.pcap(101);
        for (size_t i = 0; i < talk.packets.size() + lag; ++i) {
            if (i < talk.packets.size()) {
                builder.record(i * 1ms, talk.packets[i]);
            }
            if (i >= lag) {
                builder.record(i * 1ms + 5us, talk.packets[i - lag]);
            }
        }
        const connection_result found = audit(builder.file).connections.at(0);
        EXPECT_EQ(found.verdict(), "working");
        EXPECT_EQ(found.to_server.seen, marks_of_the_upload);
        EXPECT_EQ(found.to_client.packets, 30U);
        EXPECT_THAT(found.notes, Contains(HasSubstr("repeat an earlier one")));
    }
}

TEST(damage, no_hole_and_no_snap_length_causes_a_finding) {
    for (const bool with_option : {true, false}) {
        const conversation whole = marked_upload(with_option);
        for (size_t snap = 40; snap < 56; ++snap) {
            EXPECT_THAT(audit(whole.file(snap)).rules(), IsEmpty()) << snap;
        }
        for (ptrdiff_t start = 0; start < 12; ++start) {
            for (const ptrdiff_t length : {1, 2, 5, 30, 37, 41, 70}) {
                conversation holed = whole;
                holed.packets.erase(holed.packets.begin() + start, holed.packets.begin() + start + length);
                EXPECT_THAT(audit(holed.file()).rules(), IsEmpty()) << start << " " << length;
            }
        }
    }
}

TEST(rotated_files, are_read_as_one) {
    const conversation whole = marked_upload(true);
    conversation before = whole;
    conversation after = whole;
    before.packets.resize(40);
    after.packets.erase(after.packets.begin(), after.packets.begin() + 40);
    const std::array files{before.file(), after.file()};
    drivers::memory_source first(files[0]);
    drivers::memory_source second(files[1]);
    drivers::capture_reader capture(first);
    outcome found;
    analyzer auditor({}, found, {{1, 2}});
    auditor.read(capture);
    capture.continue_with(second);
    auditor.read(capture);
    EXPECT_EQ(auditor.finish(capture, false).frames, whole.packets.size());
    ASSERT_EQ(found.connections.size(), 1U);
    EXPECT_EQ(found.connections[0].to_server.reported, marks_of_the_upload);
}

TEST(nflog, is_read_in_either_byte_order) {
    for (const bool big_endian : {false, true}) {
        file_builder builder(big_endian);
        builder.pcap(239);
        for (const octets& packet : marked_upload(true).packets) {
            const octets prefix = builder.number(5, 2) + builder.number(10, 2) + octets(4);
            builder.record(builder.file.size() * 1us, octets{2, 0, 0, 1} + prefix +
                                                          builder.number(packet.size() + 4, 2) +
                                                          builder.number(9, 2) + packet);
        }
        EXPECT_EQ(audit(builder.file).connections.at(0).to_server.reported, marks_of_the_upload);
    }
}

TEST(early_drafts, have_their_option_read_from_other_first_values) {
    const auto option = [](uint32_t ect0, uint32_t ce, uint32_t ect1) {
        const file_builder network(true);
        return octets{254, 13, 0xac, 0xc0} + network.number(ect0, 3) + network.number(ce, 3) +
               network.number(ect1, 3) + octets(3, 1);
    };
    using namespace wire::tcp_flag;
    for (const uint32_t first_ect0 : {1, 0}) {
        conversation talk;
        talk.client({.flags = syn, .ace = 0b111});
        talk.server({.flags = syn | ack, .ace = 0b010, .raw_options = option(first_ect0, 0, 0)});
        talk.client({.ace = 0b010, .raw_options = option(1, 0, 0)});
        talk.upload(2, mark::ect1);
        talk.upload(1, mark::ce);
        talk.server({.ace = 6, .raw_options = option(1, 1000, 2000)});
        const connection_result found = talk.result();
        EXPECT_EQ(found.verdict(), first_ect0 == 1 ? "working" : "broken");
        if (first_ect0 == 1) {
            EXPECT_EQ(found.to_server.reported, (ecn::mark_counts{1, 1000, 0, 2000}));
            EXPECT_THAT(found.notes, Contains(HasSubstr("before RFC 9768")));
        }
    }
}

TEST(signal_column, is_l4s_if_the_sender_changed_codepoint_and_sce_if_a_queue_did) {
    conversation prague;
    prague.accecn(false).client({.ecn = mark::ect0, .length = 37});
    prague.upload(10, mark::ect1);
    EXPECT_EQ(prague.result().to_server.signal, "l4s");
    conversation sce;
    sce.accecn(false);
    for (int i = 0; i < 3; ++i) {
        sce.upload(1, mark::ect0);
        sce.upload(3, mark::ect1);
    }
    EXPECT_EQ(sce.result().to_server.signal, "sce");
}

TEST(unanswered_syns, take_under_300_bytes_each_and_are_all_reported_in_order) {
    constexpr uint32_t count = 20'000;
    conversation talk;
    talk.client({.flags = wire::tcp_flag::syn, .ace = 0b111});
    file_builder builder;
    builder.pcap(101);
    for (uint32_t i = 0; i < count; ++i) {
        wire::store16(&talk.packets[0][wire::ipv4_header_length], 1024 + i);
        builder.record(i * 1us, talk.packets[0]);
    }
    drivers::memory_source source(builder.file);
    drivers::capture_reader capture(source);
    outcome found;
    analyzer auditor({}, found, {{1, 2}});
    const auto heap = [] { return mallinfo2().uordblks + mallinfo2().hblkhd; };
    const size_t before = heap();
    auditor.read(capture);
    EXPECT_LT(heap(), before + 300 * size_t{count});
    auditor.finish(capture, false);
    EXPECT_EQ(found.connections.size(), count);
    EXPECT_TRUE(std::ranges::is_sorted(found.connections, {}, &connection_result::first_frame));
}

}  // namespace
}  // namespace aceline::analyze::testing
