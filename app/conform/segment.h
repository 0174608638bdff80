// A TCP segment as the tester sends or sees it, and its Ethernet frame.
#pragma once

#include "app/conform/rule.h"
#include "wire/frame.h"
#include "wire/tcp.h"

namespace aceline::conform {

// The addresses of one connection, seen from one of the tester's ends.
struct route {
    wire::mac_address local_mac;
    wire::mac_address remote_mac;
    wire::endpoint local;
    wire::endpoint remote;
};

struct segment {
    wire::tcp_header header;
    wire::ecn_codepoint ecn = wire::ecn_codepoint::not_ect;
    uint8_t dscp = 0;
    // The AccECN option's length field, which need not be one that its counters imply. 0 without the option.
    uint8_t option_length = 0;
    uint32_t length = 0;
    std::string payload;  // only of what is sent

    bool has(uint16_t flags) const { return header.has(flags); }
    option_form form() const { return {option_length != 0 && header.options.accecn.order1, option_length}; }
    std::optional<uint32_t> counter(size_t field) const {
        return option_length == 0 ? std::nullopt
                                  : header.options.accecn.get(static_cast<wire::accecn_field>(field));
    }
};

struct addressed_segment {
    conform::route route;
    conform::segment segment;
};

std::vector<uint8_t> frame_of(const route& way, const segment& leaving);
// Nothing unless the frame is untagged and holds a whole TCP segment. Checksums are not verified, since a
// virtual device may leave them unfinished.
std::optional<addressed_segment> segment_in(wire::bytes frame, const wire::frame_headers& headers);

// One line, with sequence numbers relative to the two ISNs.
std::string describe(const segment& any, seq32 sender_isn, seq32 receiver_isn);

}  // namespace aceline::conform
