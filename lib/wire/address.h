#pragma once

#include <array>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "wire/bytes.h"

namespace aceline::wire {

struct mac_address {
    std::array<uint8_t, 6> octets{};

    friend constexpr bool operator==(const mac_address&, const mac_address&) = default;
    constexpr bool is_group() const { return (octets[0] & 1) != 0; }
    static constexpr mac_address broadcast() { return {{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}}; }
};

// Sixteen bytes in network order; IPv4 is held mapped (::ffff:a.b.c.d). The order of <=> is arbitrary.
struct ip_address {
    std::array<uint64_t, 2> words{};

    static ip_address load_v4(const uint8_t* from) {
        return {{0, uint64_t{load_raw<uint32_t>(from)} << 32 | v4_marker}};
    }
    static ip_address load_v6(const uint8_t* from) { return load_raw<ip_address>(from); }
    void store_v4(uint8_t* to) const { store_raw(to, static_cast<uint32_t>(words[1] >> 32)); }
    void store_v6(uint8_t* to) const { store_raw(to, words); }
    std::array<uint8_t, 16> octets() const { return std::bit_cast<std::array<uint8_t, 16>>(words); }

    friend constexpr auto operator<=>(const ip_address&, const ip_address&) = default;
    friend constexpr bool operator==(const ip_address& a, const ip_address& b) {
        return ((a.words[0] ^ b.words[0]) | (a.words[1] ^ b.words[1])) == 0;
    }
    constexpr bool is_v4() const { return words[0] == 0 && static_cast<uint32_t>(words[1]) == v4_marker; }
    constexpr bool is_unspecified() const {
        return words[0] == 0 && (words[1] == 0 || words[1] == v4_marker);
    }
    // Multicast, or the IPv4 limited broadcast.
    constexpr bool is_group() const {
        return is_v4() ? (words[1] >> 32 & 0xf0) == 0xe0 || words[1] >> 32 == 0xffffffff
                       : (words[0] & 0xff) == 0xff;
    }

private:
    static constexpr uint32_t v4_marker = 0xffff0000;
};

// An address with a prefix length (of 32 for IPv4). The host bits are kept: 198.18.0.1/24 names an interface.
struct ip_prefix {
    ip_address address;
    uint8_t length = 0;

    friend constexpr bool operator==(const ip_prefix&, const ip_prefix&) = default;
    // The address with its host bits cleared.
    ip_address network() const;
    bool contains(const ip_address& other) const;
};

struct endpoint {
    ip_address address;
    uint16_t port = 0;

    friend constexpr auto operator<=>(const endpoint&, const endpoint&) = default;
};

std::optional<mac_address> parse_mac_address(std::string_view text);
std::optional<ip_address> parse_ip_address(std::string_view text);
// "198.18.0.0/15"; a bare address is a host prefix.
std::optional<ip_prefix> parse_ip_prefix(std::string_view text);
// "198.18.0.1:80" or "[2001:db8::1]:80".
std::optional<endpoint> parse_endpoint(std::string_view text);

std::string to_string(const mac_address& address);
std::string to_string(const ip_address& address);
std::string to_string(const ip_prefix& prefix);
std::string to_string(const endpoint& where);

}  // namespace aceline::wire
