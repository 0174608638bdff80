// The fragments of one IP datagram, until all have come (RFC 791 section 3.2, RFC 8200 section 4.5).
//
// rte_ip_frag is not used: it takes at most eight fragments, ignores ECN, and cannot give back the original
// frames, which inline mode must bridge when their flow is not split.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "packet/pool.h"
#include "wire/frame.h"

namespace aceline::net {

struct fragment {
    packet::buffer frame;
    wire::frame_headers headers;
    wire::fragment_position position;
};

class partial_datagram {
public:
    // Enough for the largest datagram over the least IPv6 MTU.
    static constexpr size_t most_fragments = 64;

    enum class outcome : uint8_t { added, duplicate, inconsistent };

    // The fragment is moved from only if it is added.
    outcome add(fragment& arrived);
    bool complete() const { return length_ && received_ == *length_; }
    // Copies the fragments of a complete datagram into one frame. Null if the pool is empty.
    packet::buffer assemble(packet::pool& buffers) const;

    size_t size() const { return fragments_.size(); }
    std::vector<fragment> release() { return std::exchange(*this, {}).fragments_; }

private:
    bool contradicts(const fragment& arrived) const;

    std::vector<fragment> fragments_;  // in the order of arrival
    std::optional<uint32_t> length_;   // known from the last fragment
    uint32_t received_ = 0;
};

}  // namespace aceline::net
