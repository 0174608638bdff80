// Delivery-rate samples (draft-ietf-ccwg-bbr section 4.1). The draft keeps a snapshot in each packet. Here
// all that leaves in one poll shares one, found again by its send time, so a segment's record does not grow.
#pragma once

#include "base/ring_queue.h"
#include "cc/event.h"
#include "tcp/send/flight.h"

namespace aceline::tcp {

// It exists only while data is in flight.
class rate_sampler {
public:
    // `delivered` is the connection's count so far.
    rate_sampler(block_pool& memory, uint64_t delivered, bool app_limited, instant now);

    uint64_t delivered() const { return delivered_; }
    bool app_limited() const { return app_limited_until_ != 0; }

    // For new data and retransmissions. `snd_nxt` and `in_flight` include them.
    void on_sent(instant now, seq32 snd_nxt, uint32_t in_flight);
    // The sender has run out of data, so all that is now in flight may understate the path's rate.
    void on_app_limited(uint32_t in_flight);
    void on_lost(uint32_t bytes) { lost_ += bytes; }
    cc::rate_sample on_ack(const delivery& acked, seq32 snd_una, instant now, duration min_rtt);
    // Without a rate: what has happened since the segment that left at `sent_at`.
    cc::rate_sample since(instant sent_at) const;

private:
    struct snapshot {
        instant sent_at;
        instant first_sent_at;
        instant delivered_at;
        uint64_t delivered;
        seq32 snd_nxt;
        uint32_t in_flight;
        uint32_t lost;
        bool app_limited;
    };

    const snapshot& snapshot_at(instant sent_at) const;
    cc::rate_sample since(const snapshot& then) const;

    ring_queue<snapshot> snapshots_;  // in the order sent
    uint64_t delivered_;
    uint64_t app_limited_until_;  // a value of delivered_, or 0
    instant delivered_at_;
    instant first_sent_at_;
    uint32_t lost_ = 0;  // it wraps; only differences are used
};

}  // namespace aceline::tcp
