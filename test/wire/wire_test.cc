#include <gtest/gtest.h>
#include <rte_thash.h>

#include <algorithm>
#include <vector>

#include "wire/ip.h"
#include "wire/rss.h"
#include "wire/tcp.h"

namespace aceline::wire {
namespace {

// RFC 1071 section 4.1, in network order.
uint16_t plain_sum(bytes data) {
    uint32_t sum = 0;
    for (size_t i = 0; i < data.size(); ++i) {
        sum += i % 2 == 0 ? data[i] << 8 : data[i];
        sum = (sum & 0xffff) + (sum >> 16);
    }
    return static_cast<uint16_t>(sum);
}

TEST(checksum, agrees_with_the_definition_at_every_length_and_alignment) {
    random_source random(1);
    for (const bool all_ones : {false, true}) {
        std::vector<uint8_t> data(66000);
        std::ranges::generate(data, [&] { return static_cast<uint8_t>(all_ones ? 0xff : random.next()); });
        for (size_t length = 0; length < 65536; length += length < 400 ? 1 : 1447) {
            const bytes part = bytes(data).subspan(random.below(64), length);
            ASSERT_EQ(__builtin_bswap16(sum_of(part)), plain_sum(part)) << length;
        }
    }
}

TEST(checksum, stays_valid_through_every_change_of_traffic_class) {
    std::array<uint8_t, ipv4_header_length> packet{};
    write_ip(packet.data(),
             {.source = *parse_ip_address("198.18.0.1"), .destination = *parse_ip_address("198.18.0.2")});
    for (unsigned value = 0; value < 256; ++value) {
        set_traffic_class(packet.data(), static_cast<uint8_t>(value * 37));
        ASSERT_EQ(plain_sum(packet), 0xffff);
        ASSERT_EQ(traffic_class_of(packet.data()), static_cast<uint8_t>(value * 37));
    }
}

TEST(tcp_header, holds_timestamps_two_sack_blocks_and_a_whole_accecn_option) {
    tcp_header sent{.source_port = 1, .destination_port = 2, .seq = {3}, .ack = {4}, .flags = tcp_flag::ack};
    sent.set_ace(5);
    sent.options = {.present = tcp_option::timestamps | tcp_option::accecn,
                    .sack_count = 2,
                    .timestamp = 7,
                    .timestamp_echo = 8,
                    .accecn = {.values = {0xabcdef, 2, 3}, .field_count = 3, .order1 = true},
                    .sack = {{{{10}, {20}}, {{30}, {40}}}}};
    ASSERT_EQ(sent.written_length(), 60);
    std::array<uint8_t, 60> written{};
    write_tcp(written.data(), sent, 60);
    tcp_header read;
    ASSERT_EQ(parse_tcp(written, read), parse_status::ok);
    EXPECT_EQ(read.ace(), 5);
    EXPECT_EQ(read.options.timestamp_echo, 8);
    EXPECT_EQ(read.options.accecn.get(accecn_field::ect1), 0xabcdef);
    EXPECT_EQ(read.options.accecn.get(accecn_field::ect0), 3);
    EXPECT_EQ(read.options.sack_count, 2);
    EXPECT_EQ(read.options.sack[1].end, seq32{40});
}

TEST(tcp_header, names_what_is_wrong) {
    std::array<uint8_t, 24> segment{};
    tcp_header read;
    EXPECT_EQ(parse_tcp(bytes(segment).first(19), read), parse_status::drop_short_tcp);
    EXPECT_EQ(parse_tcp(segment, read), parse_status::drop_bad_tcp_offset);
    segment[12] = 7 << 4;
    EXPECT_EQ(parse_tcp(segment, read), parse_status::drop_short_tcp);
    segment[12] = 6 << 4;
    segment[20] = 2;
    for (const uint8_t length : {uint8_t{0}, uint8_t{1}, uint8_t{5}}) {
        segment[21] = length;
        EXPECT_EQ(parse_tcp(segment, read), parse_status::drop_bad_tcp_option);
    }
}

TEST(address, is_read_and_printed_as_people_write_it) {
    for (const char* text : {"198.18.0.1:80", "[2001:db8::1]:65535"}) {
        EXPECT_EQ(to_string(parse_endpoint(text).value()), text);
    }
    for (const char* text :
         {"", "198.18.0.1", "198.18.0.1:65536", "2001:db8::1:80", "198.18.0.256:1", "[::1]:8x"}) {
        EXPECT_FALSE(parse_endpoint(text)) << text;
    }
    const ip_prefix prefix = parse_ip_prefix("198.19.0.1/15").value();
    EXPECT_EQ(to_string(prefix.network()), "198.18.0.0");
    EXPECT_TRUE(prefix.contains(*parse_ip_address("198.18.255.255")));
    EXPECT_FALSE(prefix.contains(*parse_ip_address("198.20.0.0")));
    EXPECT_FALSE(parse_ip_prefix("::/0")->contains(prefix.address));
    EXPECT_FALSE(parse_ip_prefix("198.18.0.0/33"));
}

TEST(rss, agrees_with_the_toeplitz_hash_of_dpdk) {
    alignas(4) std::array<uint8_t, 40> key{};
    for (size_t i = 0; i < key.size(); ++i) {
        key[i] = rss_key_pattern[i % 2];
    }
    random_source random(2);
    for (int round = 0; round < 200; ++round) {
        const size_t address_bytes = round % 2 == 0 ? 4 : 16;
        std::array<uint8_t, 36> input{};
        std::ranges::generate(input, [&] { return static_cast<uint8_t>(random.next()); });
        std::array<uint32_t, 9> words{};
        for (size_t i = 0; i < words.size(); ++i) {
            words[i] = load32(&input[i * 4]);
        }
        const auto load = address_bytes == 4 ? ip_address::load_v4 : ip_address::load_v6;
        const flow_key flow{load(&input[address_bytes]), load(input.data()),
                            load16(&input[2 * address_bytes + 2]), load16(&input[2 * address_bytes])};
        ASSERT_EQ(
            rss_hash(flow),
            rte_softrss(words.data(), static_cast<uint32_t>(address_bytes / 2 + 1), key.data()) & 0xffff);
    }
}

}  // namespace
}  // namespace aceline::wire
