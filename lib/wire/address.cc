#include "wire/address.h"

#include <arpa/inet.h>

#include <algorithm>
#include <charconv>
#include <cstdio>

namespace aceline::wire {
namespace {

std::optional<unsigned> parse_number(std::string_view text, unsigned most, int base = 10) {
    unsigned value = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
    if (error != std::errc{} || end != text.data() + text.size() || value > most) {
        return std::nullopt;
    }
    return value;
}

uint64_t leading_bits(int count) {
    return count <= 0 ? 0 : __builtin_bswap64(~uint64_t{0} << (64 - std::min(count, 64)));
}

}  // namespace

ip_address ip_prefix::network() const {
    const int bits = length + (address.is_v4() ? 96 : 0);
    return {{address.words[0] & leading_bits(bits), address.words[1] & leading_bits(bits - 64)}};
}

bool ip_prefix::contains(const ip_address& other) const {
    return other.is_v4() == address.is_v4() && ip_prefix{other, length}.network() == network();
}

std::optional<mac_address> parse_mac_address(std::string_view text) {
    mac_address address;
    if (text.size() != address.octets.size() * 3 - 1) {
        return std::nullopt;
    }
    for (size_t i = 0; i < address.octets.size(); ++i) {
        const auto octet = parse_number(text.substr(i * 3, 2), 0xff, 16);
        if (!octet || (i > 0 && text[i * 3 - 1] != ':' && text[i * 3 - 1] != '-')) {
            return std::nullopt;
        }
        address.octets[i] = static_cast<uint8_t>(*octet);
    }
    return address;
}

std::optional<ip_address> parse_ip_address(std::string_view text) {
    if (text.find('\0') != std::string_view::npos) {
        return std::nullopt;
    }
    const std::string terminated(text);
    std::array<uint8_t, 16> octets{};
    if (inet_pton(AF_INET, terminated.c_str(), octets.data()) == 1) {
        return ip_address::load_v4(octets.data());
    }
    if (inet_pton(AF_INET6, terminated.c_str(), octets.data()) == 1) {
        return ip_address::load_v6(octets.data());
    }
    return std::nullopt;
}

std::optional<ip_prefix> parse_ip_prefix(std::string_view text) {
    const size_t slash = text.find('/');
    const auto address = parse_ip_address(text.substr(0, slash));
    if (!address) {
        return std::nullopt;
    }
    const unsigned longest = address->is_v4() ? 32 : 128;
    const auto length =
        slash == std::string_view::npos ? longest : parse_number(text.substr(slash + 1), longest);
    if (!length) {
        return std::nullopt;
    }
    return ip_prefix{*address, static_cast<uint8_t>(*length)};
}

std::optional<endpoint> parse_endpoint(std::string_view text) {
    const size_t colon = text.rfind(':');
    if (colon == std::string_view::npos) {
        return std::nullopt;
    }
    const std::string_view host = text.substr(0, colon);
    const bool bracketed = host.starts_with('[') && host.ends_with(']');
    const auto address = parse_ip_address(bracketed ? host.substr(1, host.size() - 2) : host);
    const auto port = parse_number(text.substr(colon + 1), 0xffff);
    if (!address || !port || *port == 0 || address->is_v4() == bracketed) {
        return std::nullopt;
    }
    return endpoint{*address, static_cast<uint16_t>(*port)};
}

std::string to_string(const mac_address& address) {
    const auto& octet = address.octets;
    std::array<char, 18> text{};
    std::snprintf(text.data(), text.size(), "%02x:%02x:%02x:%02x:%02x:%02x", octet[0], octet[1], octet[2],
                  octet[3], octet[4], octet[5]);
    return text.data();
}

std::string to_string(const ip_address& address) {
    const auto octets = address.octets();
    std::array<char, INET6_ADDRSTRLEN> text{};
    return address.is_v4() ? inet_ntop(AF_INET, &octets[12], text.data(), text.size())
                           : inet_ntop(AF_INET6, octets.data(), text.data(), text.size());
}

std::string to_string(const ip_prefix& prefix) {
    return to_string(prefix.address) + '/' + std::to_string(prefix.length);
}

std::string to_string(const endpoint& where) {
    const std::string host = to_string(where.address);
    return (where.address.is_v4() ? host : '[' + host + ']') + ':' + std::to_string(where.port);
}

}  // namespace aceline::wire
