#pragma once

#include <array>

#include "wire/ip.h"

namespace aceline::pipeline {

// Recent TCP flows that no rule intercepts, so that their further frames need be neither parsed nor matched.
// It knows only whole, untagged packets without IP options. A malformed frame may match, and would be bridged
// anyway.
class bridged_flows {
public:
    bool contains(wire::bytes frame) const {
        return is_ipv4_tcp(frame) ? ipv4_.contains(frame) : is_ipv6_tcp(frame) && ipv6_.contains(frame);
    }
    void add(wire::bytes frame) {
        if (is_ipv4_tcp(frame)) {
            ipv4_.add(frame);
        } else if (is_ipv6_tcp(frame)) {
            ipv6_.add(frame);
        }
    }

private:
    static constexpr size_t ip = wire::ethernet_header::untagged_length;

    // Direct-mapped, by the ports. The addresses and ports are the bytes from Start to End.
    template <size_t Start, size_t End>
    class cache {
    public:
        static constexpr size_t end = End;

        bool contains(wire::bytes frame) const {
            return std::memcmp(entries_[slot_of(frame)].data(), &frame[Start], End - Start) == 0;
        }
        void add(wire::bytes frame) {
            std::memcpy(entries_[slot_of(frame)].data(), &frame[Start], End - Start);
        }

    private:
        static constexpr unsigned slot_bits = 10;

        static size_t slot_of(wire::bytes frame) {
            return wire::load_raw<uint32_t>(&frame[End - 4]) * 0x9e3779b1U >> (32 - slot_bits);
        }

        // An empty entry is a flow from the unspecified address to itself, which is never split.
        std::array<std::array<uint8_t, End - Start>, 1U << slot_bits> entries_{};
    };
    using ipv4_cache = cache<ip + 12, ip + wire::ipv4_header_length + 4>;
    using ipv6_cache = cache<ip + 8, ip + wire::ipv6_header_length + 4>;

    static bool is_ipv4_tcp(wire::bytes frame) {
        return frame.size() >= ipv4_cache::end && wire::load16(&frame[ip - 2]) == wire::ether_type::ipv4 &&
               frame[ip] == 0x45 && frame[ip + 9] == wire::ip_protocol::tcp &&
               (wire::load16(&frame[ip + wire::ipv4_fragmentation_offset]) & wire::ipv4_fragment_bits) == 0;
    }
    static bool is_ipv6_tcp(wire::bytes frame) {
        return frame.size() >= ipv6_cache::end && wire::load16(&frame[ip - 2]) == wire::ether_type::ipv6 &&
               frame[ip + 6] == wire::ip_protocol::tcp;
    }

    ipv4_cache ipv4_;
    ipv6_cache ipv6_;
};

}  // namespace aceline::pipeline
