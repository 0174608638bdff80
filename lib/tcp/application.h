#pragma once

#include <string_view>

#include "packet/slice.h"

namespace aceline::tcp {

class connection;

enum class close_reason : uint8_t {
    finished,     // both directions ended with a FIN
    aborted,      // by our side
    reset,        // by the peer
    refused,      // our SYN was answered with a reset or "port unreachable"
    unreachable,  // our SYN was answered with another ICMP error
    connect_timeout,
    unresponsive,  // retransmissions, window probes or keepalives went unanswered
    idle_timeout,
    half_closed_timeout,
    out_of_memory,  // it made no progress, and held buffers or a flow that another client needed
    protocol_error,
};

std::string_view name_of(close_reason reason);

// What a connection tells its owner. From any of these the owner may call any method of any connection, but
// may destroy a connection only from its on_closed, or when it was never opened or has had its on_closed.
class application {
public:
    virtual void on_established(connection& /*leg*/) {}
    // Payload, in order. The slices may be moved from.
    virtual void on_data(connection& leg, std::span<packet::slice> payload) = 0;
    virtual void on_fin(connection& leg) = 0;
    // The peer's urgent pointer lies `ahead` bytes beyond what on_data has been given. It may be repeated.
    virtual void on_urgent(connection& /*leg*/, uint32_t /*ahead*/) {}
    // The retransmission or persist timer has fired, and the leg is about to send again.
    virtual void on_timeout(connection& /*leg*/) {}
    // Queued data was sent or acknowledged: more may be written. At most once a burst.
    virtual void on_send_progress(connection& /*leg*/) {}
    // Called once, last, and never from inside a call that the owner made. The stack is done with the leg.
    // It must not throw. If one of the others throws bad_alloc, the leg is reset.
    virtual void on_closed(connection& leg, close_reason reason) = 0;

protected:
    ~application() = default;
};

}  // namespace aceline::tcp
