// How segments leave TCP. The worker implements it.
#pragma once

#include <span>

#include "base/time.h"
#include "cc/event.h"
#include "ecn/arrival.h"
#include "packet/path.h"
#include "packet/slice.h"
#include "wire/tcp.h"

namespace aceline::tcp {

// A super-segment: one wire segment for each slice, or one without payload. All have this header, but for
// the sequence number; FIN and PSH belong to the last only.
struct outgoing {
    static constexpr size_t max_slices = 64;
    static constexpr uint32_t max_length = 65000;

    wire::tcp_header header;
    // TCP keeps these, for retransmission. Each fits the path's MTU beside the header. They are usually, not
    // always, of one size.
    std::span<const packet::slice* const> payload;
    uint32_t length = 0;  // of all the slices
    ecn::codepoint mark = ecn::codepoint::not_ect;
    uint8_t dscp = 0;
    bool cwr_on_first_only = false;  // Classic ECN; with AccECN, CWR is a bit of ACE and every segment has it
};

class output {
public:
    // How many wire segments of data this flow may send now in one super-segment. With 0 it waits, and asks
    // again in each poll. Segments without payload are sent without asking.
    virtual uint32_t room_for(const packet::path& route) = 0;
    // Whether a flow that found no room, and is not waiting already, may send one segment ahead of those that
    // are. `is_short`: it has less than a full segment to send.
    virtual bool has_room_for_sparse(const packet::path& /*route*/, bool /*is_short*/) { return false; }
    // How this flow stands in the port's shaper. By default there is none.
    virtual cc::shaping shaping_of(const packet::path& /*route*/) { return {}; }
    // Whether room_for() is 0 for every flow on this port.
    virtual bool is_full(uint16_t port) = 0;
    // Brings the route's MAC address up to date if need be. What cannot be sent is counted, and is to TCP as
    // if lost. It must not call back into TCP.
    virtual void send(packet::path& route, const outgoing& segments) = 0;
    // The number, from 1, of the subscriber whose queue this route's frames join. 0 if there is none.
    virtual uint32_t subscriber_of(const packet::path& /*route*/) { return 0; }
    // The number, from 1, of the profile that this subscriber has for its access legs. 0 if it has none.
    virtual uint16_t circuit_profile_of(const packet::path& /*route*/) { return 0; }
    // Relayed segments waited so long in TCP before they were first sent on this route.
    virtual void note_wait(const packet::path& /*route*/, duration /*wait*/, uint32_t /*segments*/) {}

protected:
    ~output() = default;
};

}  // namespace aceline::tcp
