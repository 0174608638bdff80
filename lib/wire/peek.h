// Looks at a few fields of a packet in transit, where parsing all of it would cost too much.
#pragma once

#include "wire/ip.h"
#include "wire/tcp.h"

namespace aceline::wire {

// In each of these, `packet` begins with a whole IPv4 or IPv6 header of the base length.

inline ip_address source_in(const uint8_t* packet) {
    return packet[0] >> 4 == 4 ? ip_address::load_v4(packet + 12) : ip_address::load_v6(packet + 8);
}

inline ip_address destination_in(const uint8_t* packet) {
    return packet[0] >> 4 == 4 ? ip_address::load_v4(packet + 16) : ip_address::load_v6(packet + 24);
}

// With the header.
inline uint32_t length_of_packet(const uint8_t* packet) {
    return packet[0] >> 4 == 4 ? load16(packet + 2) : load16(packet + 4) + ipv6_header_length;
}

// What follows the IP header, if that is TCP's base header or more. Empty for fragments, and behind IPv6
// extension headers.
inline bytes tcp_in(bytes packet) {
    const bool v4 = packet[0] >> 4 == 4;
    const uint32_t offset = v4 ? (packet[0] & 0xfU) * 4 : ipv6_header_length;
    const bool is_tcp = v4 ? packet[9] == ip_protocol::tcp &&
                                 (load16(&packet[ipv4_fragmentation_offset]) & ipv4_fragment_bits) == 0
                           : packet[6] == ip_protocol::tcp;
    return is_tcp && packet.size() >= offset + tcp_base_length ? packet.subspan(offset) : bytes{};
}

}  // namespace aceline::wire
