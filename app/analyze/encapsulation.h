// The headers that can stand between a frame's link layer and the IP packet that holds TCP.
#pragma once

#include "app/analyze/segment.h"

namespace aceline::analyze {

// Steps through a frame one header at a time, and adds each encapsulation to the vantage.
class header_walk {
public:
    enum class step : uint8_t {
        opened,    // type() and offset() are those of the next header
        other,     // a protocol that holds no TCP
        unopened,  // it may hold TCP, but is encrypted or of a kind that we do not read
        cut_off,
    };

    header_walk(wire::bytes frame, link_layer link, vantage& seen_at)
        : frame_(frame), offset_(link.length), type_(link.type), seen_at_(seen_at) {}

    uint32_t offset() const { return offset_; }
    uint16_t type() const { return type_; }  // as an EtherType
    bool at_ip() const { return type_ == wire::ether_type::ipv4 || type_ == wire::ether_type::ipv6; }

    // For any header but IP.
    step open_link();
    // For the payload of an IP packet, which begins at `offset`.
    step open_tunnel(uint8_t protocol, uint32_t offset);

private:
    bool has(size_t length) const { return frame_.size() >= offset_ + length; }
    uint8_t byte(size_t at) const { return frame_[offset_ + at]; }
    uint16_t word(size_t at) const { return wire::load16(&frame_[offset_ + at]); }
    step enter(encapsulation kind, uint32_t length, uint16_t next);
    step enter_ip(encapsulation kind, uint32_t length);

    step open_snap();
    step open_pppoe();
    step open_mpls();
    step open_erspan();
    step open_gre();
    step open_udp();
    step open_gtp();

    wire::bytes frame_;
    uint32_t offset_;
    uint16_t type_;
    vantage& seen_at_;
};

// RFC 6040 section 4.2: the IP-ECN field that leaves a tunnel. A packet that is Not-ECT under CE is dropped.
constexpr wire::ecn_codepoint decapsulated(wire::ecn_codepoint outer, wire::ecn_codepoint inner) {
    using enum wire::ecn_codepoint;
    return inner != not_ect && (outer == ce || (outer == ect1 && inner == ect0)) ? outer : inner;
}

// Such as "GRE MPLS".
std::string encapsulation_names(const vantage& seen_at);

}  // namespace aceline::analyze
