#pragma once

#include <rte_mbuf.h>

#include <memory>

#include "wire/bytes.h"

namespace aceline::packet {

struct free_frame {
    void operator()(rte_mbuf* frame) const { rte_pktmbuf_free(frame); }
};

// Owns one frame: an mbuf and those chained to it. All of its headers are in the first mbuf, and the owner
// may rewrite them; its payload may also be held by a send queue, so nobody writes to that.
using buffer = std::unique_ptr<rte_mbuf, free_frame>;

inline uint8_t* data_of(const rte_mbuf& frame) {
    return static_cast<uint8_t*>(frame.buf_addr) + frame.data_off;
}

// The bytes in this mbuf alone, without those chained to it.
inline wire::bytes first_bytes(const rte_mbuf& frame) {
    return {data_of(frame), frame.data_len};
}

}  // namespace aceline::packet
