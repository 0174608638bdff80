#include <gtest/gtest.h>

#include <sstream>

#include "app/analyze/output.h"
#include "base/error.h"
#include "conversation.h"

namespace aceline::analyze::testing {
namespace {

namespace flag = wire::tcp_flag;

conversation one_mark(const char* client = "198.18.0.2:40000", const char* server = "198.18.0.1:80") {
    conversation talk(client, server);
    talk.accecn(true).upload(1, mark::ect0);
    talk.upload(1, mark::ce);
    talk.server({.ace = 6, .counters = {{1001, 1000, 1}}});
    return talk;
}

conversation one_mark_over_ipv6() {
    return one_mark("[2001:db8::2]:40000", "[2001:db8::1]:80");
}

void expect_one_mark(const connection_result& found) {
    const ecn::mark_counts expected{.ce_packets = 1, .ce_bytes = 1000, .ect0_bytes = 1000};
    EXPECT_EQ(found.verdict(), "working");
    EXPECT_EQ(found.to_server.seen, expected);
    EXPECT_EQ(found.to_server.reported, expected);
}

void expect_one_mark(const octets& file) {
    const outcome found = audit(file);
    ASSERT_EQ(found.connections.size(), 1U);
    expect_one_mark(found.connections[0]);
}

std::string refusal_of(const octets& file) {
    try {
        audit(file);
    } catch (const input_error& error) {
        return error.what();
    }
    return "accepted";
}

TEST(input, pcap_in_both_byte_orders_and_resolutions) {
    for (const int variant : {0, 1, 2, 3}) {
        file_builder builder((variant & 1) != 0);
        builder.pcap(101, (variant & 2) != 0);
        duration time = 1'700'000'000s;
        for (const octets& packet : one_mark().packets) {
            builder.record(time += 250us, packet);
        }
        expect_one_mark(builder.file);
        EXPECT_EQ(audit(builder.file).connections.at(0).to_server.feedback_delay.most, 250us);
    }
}

TEST(input, pcapng_sections_may_differ_in_byte_order_link_type_and_resolution) {
    const std::vector<octets> packets = one_mark().packets;
    file_builder first(true);
    first.section().interface(1).interface(
        101, first.option(9, {0x80 | 10}) + first.option(14, first.number(5, 8)));
    first.block(4, octets(4)).block(0xbad, octets(8));
    for (const octets& packet : packets) {
        first.packet(1, 512, packet);
    }
    file_builder second;
    second.section().interface(228);
    for (const octets& packet : packets) {
        second.block(3, second.number(packet.size(), 4) + packet);
    }
    const outcome found = audit(first.file + second.file);
    ASSERT_EQ(found.connections.size(), 2U);
    expect_one_mark(found.connections[0]);
    expect_one_mark(found.connections[1]);
    EXPECT_EQ(found.connections[0].start, instant(5500ms));
    EXPECT_EQ(found.connections[0].first_frame, 2U);
}

TEST(input, every_link_type) {
    const octets ipv6{0x86, 0xdd};
    const std::vector<std::pair<uint32_t, octets>> links{
        {1, octets(12) + ipv6},   {1, octets(12) + octets{0x88, 0xa8, 0, 5, 0x81, 0, 0, 6} + ipv6},
        {113, octets(14) + ipv6}, {113, octets(14) + octets{0x81, 0, 0, 6} + ipv6},
        {276, ipv6 + octets(18)}, {229, {}},
        {0, {30, 0, 0, 0}},       {0, {0, 0, 0, 28}},
        {108, {0, 0, 0, 24}}};
    for (const auto& [link, header] : links) {
        SCOPED_TRACE(link);
        file_builder builder;
        builder.pcap(link);
        for (const octets& packet : one_mark_over_ipv6().packets) {
            builder.record(1s, header + packet + octets(4));  // a frame check sequence is not payload
        }
        expect_one_mark(builder.file);
    }
}

TEST(input, ipv6_extension_headers_and_a_route_under_way) {
    conversation talk = one_mark_over_ipv6();
    for (octets& packet : talk.packets) {
        const octets destination(&packet[24], &packet[40]);
        const octets hop_by_hop{43, 0, 1, 4, 0, 0, 0, 0};
        const octets routing = octets{44, 4, 4, 1, 1, 0, 0, 0} + destination + octets(16, 0x20);
        const octets whole_fragment{51, 0, 0, 0, 0, 0, 0, 1};
        const octets authentication = octets{6, 2} + octets(14);
        const octets added = hop_by_hop + routing + whole_fragment + authentication;
        packet.insert(packet.begin() + 40, added.begin(), added.end());
        packet[6] = 0;
        std::fill_n(&packet[24], 16, 0x20);
        wire::store16(&packet[4], static_cast<uint32_t>(packet.size() - 40));
    }
    expect_one_mark(talk.file());
}

TEST(input, a_super_segment_without_a_length_counts_as_its_wire_segments) {
    conversation talk;
    talk.accecn(true).client({.ecn = mark::ce, .length = 4500});
    wire::store16(&talk.packets.back()[2], 0);
    talk.server({.ace = 2, .counters = {{1, 4500, 1}}});
    const connection_result found = audit(talk.file(100)).connections.at(0);
    EXPECT_EQ(found.to_server.seen, (ecn::mark_counts{.ce_packets = 5, .ce_bytes = 4500}));
    EXPECT_EQ(found.to_server.reported, found.to_server.seen);
    EXPECT_TRUE(found.findings.empty());
}

TEST(input, no_snap_length_makes_a_finding) {
    const conversation talk = one_mark();
    for (size_t snap = 1; snap < 60; ++snap) {
        const outcome found = audit(talk.file(snap));
        EXPECT_TRUE(found.rules().empty()) << snap;
        EXPECT_EQ(found.summary.kinds[frame_kind::too_short], snap < 40 ? 6U : 0U);
        if (snap >= 40) {
            EXPECT_EQ(found.connections.at(0).to_server.reported.ce_packets, 1U);
            EXPECT_EQ(found.connections[0].to_server.reported.ce_bytes, snap >= 48 ? 1000U : 0U) << snap;
        }
    }
}

TEST(input, the_experimental_option_kinds) {
    for (const uint8_t order : {uint8_t{0xc0}, uint8_t{0xc1}}) {
        conversation talk;
        talk.accecn(false).upload(1, mark::ce);
        talk.upload(1, order == 0xc0 ? mark::ect0 : mark::ect1);
        talk.server({.ace = 6, .raw_options = {254, 10, 0xac, order, 0, 0x03, 0xe9, 0, 0x03, 0xe8, 1, 1}});
        EXPECT_EQ(talk.result().to_server.reported, talk.result().to_server.seen);
    }
}

TEST(input, a_file_cut_anywhere_gives_the_results_so_far) {
    file_builder builder;
    builder.section().interface(101);
    for (const octets& packet : one_mark().packets) {
        builder.packet(0, 1, packet);
    }
    for (const octets& whole : {builder.file, one_mark().file()}) {
        for (const size_t missing : {1, 20, 60}) {
            const outcome found = audit({whole.begin(), whole.end() - static_cast<ptrdiff_t>(missing)});
            EXPECT_TRUE(found.summary.cut_short);
            EXPECT_EQ(found.connections.at(0).to_server.seen.ce_packets, 1U);
        }
        EXPECT_FALSE(audit(whole).summary.cut_short);
    }
}

TEST(input, anything_else_is_refused_with_its_cause) {
    const std::vector<std::pair<octets, std::string>> cases{
        {{}, "empty"},
        {{'h', 'e', 'l', 'l', 'o'}, "neither pcap nor pcapng"},
        {{0x28, 0xb5, 0x2f, 0xfd, 0}, "zstd"},
        {{0xd4, 0xc3, 0xb2, 0xa1, 2, 0}, "ends within the pcap file header"},
        {file_builder().pcap(105).file, "link type 105"},
        {file_builder().pcap().append(octets(16, 0xff)).file, "claims 4294967295 bytes"},
        {file_builder().section().packet(0, 0, octets(60)).file, "not described"},
        {file_builder().section().interface(1, file_builder().option(9, {99})).file, "time resolution"},
        {file_builder().section().append(octets{6, 0, 0, 0, 13, 0, 0, 0, 0, 0, 0, 0}).file,
         "claims 13 bytes"}};
    for (const auto& [file, cause] : cases) {
        EXPECT_NE(refusal_of(file).find(cause), std::string::npos) << refusal_of(file);
    }
}

TEST(input, a_router_shows_a_connection_once_on_each_side_and_a_tap_once_in_all) {
    file_builder router;
    file_builder tap;
    router.pcap(113);
    tap.section().interface(101).interface(101);
    for (const octets& packet : one_mark().packets) {
        router.record(1s, octets{0, 0} + octets(12) + octets{8, 0} + packet);
        router.record(1s, octets{0, 4} + octets(12) + octets{8, 0} + packet);
        tap.packet(packet[15] & 1, 0, packet);
    }
    const outcome twice = audit(router.file);
    ASSERT_EQ(twice.connections.size(), 2U);
    expect_one_mark(twice.connections[0]);
    expect_one_mark(twice.connections[1]);
    expect_one_mark(tap.file);
}

TEST(input, memory_follows_open_connections) {
    file_builder builder;
    builder.pcap(101);
    constexpr uint16_t connections = 12000;
    conversation talk;
    talk.accecn(false).client({.flags = flag::fin | flag::ack});
    talk.server({.flags = flag::fin | flag::ack});
    talk.client({});
    for (uint16_t port = 1; port <= connections; ++port) {
        // Every other one is a SYN that is never answered.
        for (octets& packet : std::span(talk.packets).first(port % 2 == 0 ? talk.packets.size() : 1)) {
            wire::store16(&packet[packet[15] == 2 ? 20 : 22], port);
            builder.record(port * 1s, packet);
        }
    }
    drivers::memory_source source(builder.file);
    drivers::capture_reader capture(source);
    outcome results;
    analyzer auditor({}, results, {{1, 2}});
    auditor.read(capture);
    EXPECT_LT(auditor.connections_held(), 5000U);
    EXPECT_EQ(auditor.finish(capture, false).connections, connections);
}

TEST(output, text_from_the_file_stays_text) {
    const std::string name = "<script>alert(\"\x1b[2J\xff\")</script>";
    file_builder builder;
    builder.section().interface(101, builder.option(2, {name.begin(), name.end()}));
    for (const octets& packet : one_mark().packets) {
        builder.packet(0, 1, packet);
    }
    std::ostringstream page;
    std::ostringstream others;
    audit_into(*make_html_output(page, "<b>.pcap"), builder.file, {.timelines = true});
    audit_into(*make_table_output(others), builder.file);

    EXPECT_NE(page.str().find("&#60;script&#62;alert"), std::string::npos);
    EXPECT_NE(page.str().find("<svg"), std::string::npos);
    EXPECT_EQ(page.str().find("<script"), std::string::npos);
    EXPECT_EQ(page.str().find("<b>"), std::string::npos);
    std::ostringstream json;
    audit_into(*make_json_output(json), builder.file);
    EXPECT_NE(json.str().find(R"(alert(\"?[2J?\"))"), std::string::npos);
    EXPECT_EQ(others.str().find_first_of("\x1b\xff"), std::string::npos);
}

}  // namespace
}  // namespace aceline::analyze::testing
