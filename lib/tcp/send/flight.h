// What has been sent and not yet acknowledged: one record for each wire segment.
#pragma once

#include <algorithm>

#include "base/ring_queue.h"
#include "base/seq32.h"
#include "base/time.h"
#include "packet/release_batch.h"
#include "tcp/send/send_sequence.h"
#include "tcp/snapshot.h"

namespace aceline::tcp {

struct sent_segment {
    packet::slice payload;  // empty for a FIN, which always has a record of its own
    instant sent_at;
    seq32 seq;
    uint32_t sacked_run : 30 = 0;  // at least this many records, from this one on, are SACKed
    uint32_t lost : 1 = 0;         // and not yet sent again
    uint32_t resent : 1 = 0;

    bool sacked() const { return sacked_run != 0; }
    bool is_fin() const { return payload.size() == 0; }
    uint32_t length() const { return is_fin() ? 1 : payload.size(); }
    seq32 end() const { return seq + length(); }
};

// What one ACK newly acknowledged or SACKed.
struct delivery {
    uint32_t bytes = 0;
    uint32_t segments = 0;
    instant newest_sent = instant::min();  // of those sent only once (Karn's rule)
    instant newest_resent = instant::min();
    bool reordered = false;

    void add(const sent_segment& segment) {
        bytes += segment.payload.size();
        ++segments;
        if (segment.resent) {
            newest_resent = std::max(newest_resent, segment.sent_at);
        } else {
            newest_sent = std::max(newest_sent, segment.sent_at);
        }
    }
    bool has_resent() const { return newest_resent != instant::min(); }
    // An ACK that a retransmission released says nothing of how long the rest took.
    bool has_rtt_sample() const { return newest_sent != instant::min() && !has_resent(); }
};

class flight : private ring_queue<sent_segment> {
public:
    using ring_queue::at;
    using ring_queue::back;
    using ring_queue::empty;
    using ring_queue::front;
    using ring_queue::head;
    using ring_queue::holds;
    using ring_queue::ring_queue;
    using ring_queue::size;
    using ring_queue::tail;

    uint32_t buffers() const { return buffers_; }

    sent_segment& push(packet::slice&& payload, seq32 seq, instant now) {
        buffers_ += payload.owner() != nullptr ? 1 : 0;
        return emplace_back(std::move(payload), now, seq);
    }

    void clear() {
        ring_queue::clear();
        buffers_ = 0;
    }

    // Removes all before `ack`. `leaving(record, length)` sees each record, or first part of one, before it
    // goes.
    template <class Leaving>
    void acknowledge(seq32 ack, packet::release_batch& done, Leaving&& leaving) {
        while (!empty() && !ack.before(front().end())) {
            leaving(front(), front().length());
            done.add(pop());
        }
        if (!empty() && ack.after(front().seq)) [[unlikely]] {
            leaving(front(), ack.since(front().seq));
            front().payload.drop_front(ack.since(front().seq));
            front().seq = ack;
        }
    }

    // The position of the first record that starts at or after `seq`, or tail().
    uint32_t first_from(seq32 seq) const;
    // Splits the records that are larger than `limit`. All positions change.
    void split_to(uint32_t limit);

    void persist(snapshot& ar, packet::pool& buffers, const send_sequence& sequence, instant now);

private:
    packet::slice pop() {
        packet::slice payload = std::move(front().payload);
        buffers_ -= payload.owner() != nullptr ? 1 : 0;
        pop_front();
        return payload;
    }

    uint32_t buffers_ = 0;
};

}  // namespace aceline::tcp
