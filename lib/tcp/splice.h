// All that one leg of a proxied flow may know of the other: how much of what it passed on is still queued
// there, how that queue drains, and when data last moved there.
#pragma once

#include <cstdint>

#include "tcp/coarse_time.h"

namespace aceline::tcp {

class connection;

// What a sender has been given and has not yet got rid of.
struct backlog {
    uint32_t unsent_bytes = 0;
    uint32_t unsent_buffers = 0;
    uint32_t bytes = 0;  // unsent or unacknowledged
    uint32_t buffers = 0;
};

// How the other leg's sender drains its queue.
struct outlet {
    duration rtt{};
    bool starting_up = false;  // only its congestion control holds it back, and that is still doubling
};

class splice {
public:
    // Each of the two forgets any earlier partner. They may be one connection.
    static void join(connection& one, connection& other);
    // The other leg is free to open its window again.
    void leave(const connection& self);

    bool joined() const { return other_ != nullptr; }
    bool joins_another_than(const connection& self) const { return joined() && other_ != &self; }
    const connection* other() const { return other_; }
    // All zero unless joined.
    backlog other_backlog() const;
    outlet other_outlet() const;
    // `fallback` unless joined.
    coarse_time other_last_data(coarse_time fallback) const;
    // Our queue has shrunk, so the other leg may have a window to announce.
    void tell_of_progress() const;
    // A byte that we passed on, and `segments` like it, waited so long before the other leg sent it.
    void report_wait(duration wait, uint32_t segments) const;
    void prefetch() const;

private:
    connection* other_ = nullptr;
};

}  // namespace aceline::tcp
