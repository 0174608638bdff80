// What may lie between the EtherType and the IP header: a PPPoE session's headers (RFC 2516), or a stack of
// MPLS labels (RFC 3032).
#pragma once

#include <array>
#include <string>

#include "wire/ethernet.h"

namespace aceline::wire {

// It is stored as it is in the record of split flows.
struct shim {
    enum class format : uint8_t { none = 0, pppoe = 1, mpls = 2 };
    static constexpr uint32_t most_labels = 7;
    static constexpr uint32_t longest = 4 * most_labels;

    uint8_t size = 0;  // with 0, the rest means nothing
    format kind = format::none;
    std::array<uint8_t, longest> octets{};  // as on the wire, but with zero for PPPoE's length

    // Empty unless the bytes are a whole shim of that kind.
    static shim of(format kind, bytes octets);

    explicit operator bool() const { return size != 0; }
    bytes view() const { return bytes(octets).first(size); }
    bool is_pppoe() const { return size != 0 && kind == format::pppoe; }
    bool is_mpls() const { return size != 0 && kind == format::mpls; }
    uint16_t ether_type() const {
        return kind == format::pppoe ? ether_type::pppoe_session : ether_type::mpls;
    }

    friend bool operator==(const shim& a, const shim& b) {
        return a.size == b.size && std::memcmp(a.octets.data(), b.octets.data(), a.size) == 0 &&
               (a.size == 0 || a.kind == b.kind);
    }
    // A hash of the session or of the labels, without TC and TTL. It is 0 for no shim.
    uint64_t channel() const;
    // The shim of the opposite direction, as far as this one tells it. A label means something only to the
    // router that gave it out, so it must never be sent back.
    shim reversed() const { return is_pppoe() ? *this : shim{}; }
};

// Such as "pppoe 4660" or "mpls 16001/24".
std::string to_string(const shim& header);

// The shim that follows `ethernet`, if an IP packet follows that. `start` is the frame's first buffer, and
// `length` the length of all of it.
shim find_shim(bytes start, uint32_t length, const ethernet_header& ethernet);

// As shim::channel(), whatever the frame carries.
uint64_t channel_of(bytes frame, const ethernet_header& ethernet);

// Whether the frame keeps a session or a label switched path alive: PPPoE discovery, PPP's control protocols,
// or MPLS OAM.
bool is_control_frame(bytes frame, const ethernet_header& ethernet);

// The length of a PPPoE header counts what follows it. `end` is the frame's length without padding.
inline void set_pppoe_length(uint8_t* frame, uint32_t shim_offset, uint32_t end) {
    store16(frame + shim_offset + 4, end - shim_offset - 6);
}

// Writes ethernet.length() + header.size bytes, for a frame that ends at `end`.
void write_link_header(uint8_t* to, ethernet_header ethernet, const shim& header, uint32_t end);

}  // namespace aceline::wire
