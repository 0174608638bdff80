// What a sender needs only while something is wrong. A healthy connection has none.
#pragma once

#include <algorithm>
#include <optional>

#include "base/intrusive_list.h"
#include "cc/controller.h"
#include "tcp/scoreboard.h"

namespace aceline::tcp {

class connection;

// Proportional Rate Reduction (RFC 6937, with the choice of bound in RFC 9937).
class rate_reduction {
public:
    void begin(uint32_t flight_size) {
        delivered_ = sent_ = 0;
        flight_size_ = std::max(flight_size, 1U);
    }
    void on_sent(uint32_t bytes) { sent_ += bytes; }
    // `safe`: the ACK advanced and showed no further loss.
    void on_ack(uint32_t delivered, uint32_t in_flight, uint32_t target, uint32_t mss, bool safe) {
        delivered_ += delivered;
        int64_t allowed = 0;
        if (in_flight > target) {
            allowed = (delivered_ * target + flight_size_ - 1) / flight_size_ - sent_;
        } else {
            allowed = std::max<int64_t>(delivered_ - sent_, delivered) + (safe ? mss : 0);
            allowed = std::min<int64_t>(allowed, target - in_flight);
        }
        window_ = in_flight + static_cast<uint32_t>(std::max<int64_t>(allowed, sent_ == 0 ? mss : 0));
    }
    uint32_t window() const { return window_; }

private:
    int64_t delivered_ = 0;
    int64_t sent_ = 0;
    uint32_t flight_size_ = 1;
    uint32_t window_ = 0;
};

// Kept while a reduction may yet prove needless, by timestamps (RFC 3522) or D-SACK (RFC 3708).
struct undo_point {
    cc::controller congestion;
    seq32 from;
    instant expires = never;
    std::optional<uint32_t> first_timestamp;  // of the first retransmission, until an ACK has judged it
    uint32_t resent_bytes = 0;
    uint32_t duplicate_bytes = 0;
};

struct tail_probe {
    seq32 end;
    bool resent = false;
};

// Its hook is on the stack's list of stalled connections while timers fire and nothing is acknowledged.
struct recovery : list_hook<recovery> {
    enum class phase : uint8_t { open, fast, timeout };

    recovery(connection& of, flight& records, block_pool& memory) : leg(of), board(records, memory) {}

    connection& leg;
    scoreboard board;
    phase now_in = phase::open;
    seq32 point;  // the phase ends when this is acknowledged
    rate_reduction reduction;
    std::optional<undo_point> undo;
    std::optional<seq32> undone_until;  // an undo may walk the whole flight, so a peer gets one a round
    std::optional<tail_probe> probe;
    std::optional<seq32> widened_until;  // the reordering window widens once a round
    uint32_t duplicate_acks = 0;         // without SACK, each stands for a segment that has left the network
    instant reordering_deadline = never;
    instant stalled_since = never;
    instant unanswered_since = never;
};

}  // namespace aceline::tcp
