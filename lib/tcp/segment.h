#pragma once

#include <span>

#include "ecn/arrival.h"
#include "packet/slice.h"
#include "wire/flow_key.h"
#include "wire/tcp.h"

namespace aceline::tcp {

// One valid segment as it arrived, or several that were coalesced.
struct segment {
    wire::flow_key key;
    wire::tcp_header header;
    ecn::arrival marks;
    uint8_t hop_limit = 64;
    bool payload_dropped = false;      // for want of buffers: `length` is 0, yet this was not a pure ACK
    uint32_t length = 0;               // of the payload
    std::span<packet::slice> payload;  // empty until the segment is known to belong to a connection

    bool opens() const {
        using namespace wire::tcp_flag;
        return (header.flags & (syn | ack | rst | fin)) == syn;
    }
    // Where it ends in sequence space, SYN and FIN included.
    seq32 end() const {
        return header.seq + length + (header.has(wire::tcp_flag::syn) ? 1 : 0) +
               (header.has(wire::tcp_flag::fin) ? 1 : 0);
    }
};

}  // namespace aceline::tcp
