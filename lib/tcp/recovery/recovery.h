// Finds and tracks loss: RACK-TLP (RFC 8985), or NewReno (RFC 6582) without SACK. A sender has this only
// while something is wrong. It gives verdicts, and the sender applies them to its window and its timer.
#pragma once

#include <optional>

#include "tcp/context.h"
#include "tcp/recovery/prr.h"
#include "tcp/recovery/reordering_window.h"
#include "tcp/recovery/scoreboard.h"
#include "tcp/recovery/undo.h"
#include "tcp/send/send_sequence.h"

namespace aceline::tcp {

// What the sender has learnt from one ACK.
struct ack_summary {
    seq32 ack;
    std::optional<coarse_time> echoed;  // when we sent the timestamp that it echoes
    delivery delivered;
    bool advanced = false;
    bool peer_got_duplicate = false;
};

class recovery {
public:
    enum class phase : uint8_t { open, fast, timeout };

    // All of these belong to the sender, which outlives this.
    recovery(context& ctx, flight& records, const send_sequence& sequence, reordering_window& reordering);

    bool in(phase which) const { return phase_ == which; }
    scoreboard& board() { return board_; }
    const scoreboard& board() const { return board_; }
    prr& reduction() { return reduction_; }
    const prr& reduction() const { return reduction_; }
    tcp::stall& stall() { return stall_; }
    instant reordering_deadline() const { return reordering_deadline_; }
    // The outstanding bytes that have left the network: SACKed, lost, or announced by a duplicate ACK.
    uint32_t bytes_gone(uint32_t mss) const {
        return board_.sacked_bytes() + board_.lost_bytes() + duplicate_acks_ * mss;
    }
    // RFC 8985 section 7.2.
    bool allows_tail_probe() const { return in(phase::open) && !probe_ && board_.sacked_bytes() == 0; }
    // True if it holds no state that is still needed, and so can be freed.
    bool is_over() const;

    // An ACK goes through these, in this order. The first two come before snd_una advances.
    // True if the ACK has a D-SACK.
    bool update_scoreboard(const wire::tcp_header& header, duration min_rtt, delivery& delivered);
    // Without SACK. Returns how many of the delivered segments earlier duplicate ACKs had announced.
    uint32_t count_duplicate_acks(bool duplicate, const delivery& delivered);
    // True if a tail probe repaired a loss, which must be answered (RFC 8985 section 7.4).
    bool probe_repaired_loss(const ack_summary& ack);
    // If the last reduction has proved needless, ends the phase and returns the control from before it.
    std::optional<cc::controller> undo_if_needless(const ack_summary& ack);
    void end_phase_if_repaired(bool advanced, duration rto);
    // Also for the reordering deadline. Returns the bytes newly found lost.
    uint32_t detect_losses(const rtt_estimator& rtt, bool advanced);
    void expire_undo();

    // Each is given the congestion control as it is before it answers.
    void begin_fast_recovery(const cc::controller& control);
    void begin_timeout(const cc::controller& control);
    bool lost_since_reduction() const { return board_.newest_lost() > reduced_at_; }
    void restart_reduction(uint32_t in_flight);
    // The path has signalled congestion, so the reduction was needed whatever became of the segments.
    void forbid_undo() { undo_.reset(); }
    void on_retransmission(uint32_t position);
    void on_tail_probe(bool resent) { probe_ = tail_probe{sequence_.snd_nxt(), resent}; }

    void persist(archive& ar);

private:
    struct tail_probe {
        seq32 end;
        bool resent = false;
    };

    void on_duplicate_sack(wire::sack_block block);
    void save_undo_point(const cc::controller& control);
    void enter(phase next);
    bool is_ahead(std::optional<seq32> mark) const { return mark && sequence_.snd_una().before(*mark); }

    context& ctx_;
    flight& flight_;
    const send_sequence& sequence_;
    reordering_window& reordering_;

    scoreboard board_;
    phase phase_ = phase::open;
    seq32 recovery_point_;  // the phase ends when this is acknowledged
    instant reduced_at_{};
    prr reduction_;
    std::optional<undo_point> undo_;
    std::optional<seq32> undone_until_;  // an undo may walk the whole flight, so a peer gets one a round
    std::optional<tail_probe> probe_;
    std::optional<seq32> widened_until_;  // the reordering window widens once a round
    uint32_t duplicate_acks_ = 0;         // without SACK, each stands for a segment that has left the network
    instant reordering_deadline_ = never;
    tcp::stall stall_;
};

}  // namespace aceline::tcp
