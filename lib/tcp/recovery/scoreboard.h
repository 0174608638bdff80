// Which segments in flight are SACKed (RFC 2018) and which are lost, by RACK (RFC 8985). Each record is
// visited a bounded number of times for each transmission, however large the flight.
#pragma once

#include "tcp/send/flight.h"
#include "wire/tcp.h"

namespace aceline::tcp {

class scoreboard {
public:
    struct clock {
        instant now;
        duration min_rtt;
    };

    scoreboard(flight& records, block_pool& memory);

    duration newest_rtt() const { return newest_rtt_; }
    uint32_t sacked_bytes() const { return sacked_bytes_; }
    uint32_t sacked_segments() const { return sacked_segments_; }
    uint32_t lost_bytes() const { return lost_bytes_; }
    // The latest send time among the segments that the last loss detection marked as lost.
    instant newest_lost() const { return newest_lost_; }
    bool has_retransmissions() const { return !resent_.empty(); }
    // True if it holds no state that is still needed.
    bool blank() const { return sacked_bytes_ == 0 && lost_bytes_ == 0 && resent_.empty(); }

    void acknowledge(seq32 ack, clock time, delivery& delivered, packet::release_batch& done);
    void sack(wire::sack_block block, clock time, delivery& delivered);
    // Marks what was sent before a delivered segment and is overdue. Returns when to look again.
    instant detect_losses(instant now, duration reordering_window);

    void mark_lost(uint32_t position);
    void mark_all_lost();
    void mark_none_lost();
    // The receiver has discarded what it SACKed.
    void forget_sacks();
    // Splits the records that are larger than `limit`; all the parts count as lost.
    void lose_oversized(uint32_t limit);

    // The position of the next to send again. Only if lost_bytes() is not 0.
    uint32_t next_lost();
    void note_resent(uint32_t position, instant now);

    // Derives the totals and the queues from the records' flags.
    void rebuild();

private:
    struct resend {
        uint32_t position;
        instant sent_at;
    };

    void note_delivered(const sent_segment& segment, clock time, delivery& delivered);
    uint32_t skip_sacked(uint32_t position);
    // When the segment counts as lost: `never` unless something sent after it was delivered.
    instant loss_time(const sent_segment& segment, duration reordering_window) const;

    flight& records_;
    ring_queue<uint32_t> lost_;  // both queues may hold entries that have gone stale
    ring_queue<resend> resent_;  // in the order sent
    uint32_t unjudged_;          // first transmissions before this position are delivered or lost
    uint32_t sacked_bytes_ = 0;
    uint32_t sacked_segments_ = 0;
    uint32_t lost_bytes_ = 0;
    instant newest_lost_{};

    // The most recently sent segment that was delivered, and the highest.
    instant newest_sent_at_ = instant::min();
    seq32 newest_end_;
    duration newest_rtt_{};
    seq32 highest_delivered_;
};

}  // namespace aceline::tcp
