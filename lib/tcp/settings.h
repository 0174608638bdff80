#pragma once

#include "base/time.h"
#include "cc/settings.h"
#include "ecn/policy.h"

namespace aceline::tcp {

// Zero switches off idle, half_closed and keepalive.
struct timeouts {
    duration connect = 15s;      // for a handshake, in either role
    duration idle = 0s;          // with no data either way
    duration half_closed = 60s;  // with no data, once one direction of the flow has ended
    duration keepalive = 60s;    // of silence, before the first probe
    duration keepalive_interval = 10s;
    uint32_t keepalive_probes = 6;
    duration unresponsive = 120s;  // with retransmissions or window probes unanswered
    duration min_rto = 200ms;

    // Which of them the operator has set. Inline mode has defaults of its own for the others.
    struct set_keys {
        bool connect = false;
        bool half_closed = false;
        bool keepalive = false;
        bool unresponsive = false;

        friend bool operator==(const set_keys&, const set_keys&) = default;
    } is_set;

    friend bool operator==(const timeouts&, const timeouts&) = default;
};

// How one leg behaves. A connection keeps the profile it started with.
struct profile {
    ecn::policy ecn;
    cc::settings cc;
    tcp::timeouts timeouts;
    bool pacing = true;
    bool sack = true;
    bool timestamps = true;
    uint32_t initial_receive_window = 64 * 1024;
    uint32_t max_buffer = 64 * 1024 * 1024;  // what one direction of a flow may hold
    uint32_t max_out_of_order = 65536;       // buffers

    friend bool operator==(const profile&, const profile&) = default;
};

enum class cookie_use : uint8_t { under_load, always, off };

// All are for each worker.
struct limits {
    uint32_t flows = 65536;      // a split flow counts once
    uint32_t half_open = 4096;   // flows whose client has not finished its handshake; beyond it, SYN cookies
    uint32_t time_wait = 65536;  // beyond it the oldest is forgotten
    uint32_t buffers = 49152;    // mbufs that connections may hold; the pool is larger, for rings and queues
    uint32_t resets_per_second = 10000;       // in answer to segments of no connection
    uint32_t challenge_acks_per_second = 10;  // for each connection, so that it is no side channel
    cookie_use syn_cookies = cookie_use::under_load;

    friend bool operator==(const limits&, const limits&) = default;
};

}  // namespace aceline::tcp
