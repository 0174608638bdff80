#include "tcp/recovery/recovery.h"

namespace aceline::tcp {
namespace {

constexpr uint32_t duplicate_threshold = 3;

// RFC 2883 section 5.
bool reports_duplicate(const wire::tcp_header& header) {
    const auto blocks = header.options.sack_blocks();
    return !blocks.empty() && (blocks[0].start.before(header.ack) ||
                               (blocks.size() > 1 && !blocks[0].start.before(blocks[1].start) &&
                                !blocks[0].end.after(blocks[1].end)));
}

}  // namespace

recovery::recovery(context& ctx, flight& records, const send_sequence& sequence,
                   reordering_window& reordering)
    : ctx_(ctx),
      flight_(records),
      sequence_(sequence),
      reordering_(reordering),
      board_(records, ctx.env().memory),
      stall_(ctx) {}

bool recovery::is_over() const {
    return in(phase::open) && board_.blank() && !undo_ && !probe_ && duplicate_acks_ == 0 &&
           stall_.since() == never && !is_ahead(widened_until_);
}

bool recovery::update_scoreboard(const wire::tcp_header& header, duration min_rtt, delivery& delivered) {
    const scoreboard::clock time{ctx_.now(), min_rtt};
    board_.acknowledge(header.ack, time, delivered, ctx_.env().acknowledged);
    if (!ctx_.uses_sack()) {
        return false;
    }
    const bool duplicate = reports_duplicate(header);
    if (duplicate) {
        on_duplicate_sack(header.options.sack[0]);
    }
    // In sequence order, or a block would look as if those listed before it had overtaken it.
    std::array<wire::sack_block, 4> blocks;
    size_t count = 0;
    for (const wire::sack_block block : header.options.sack_blocks().subspan(duplicate ? 1 : 0)) {
        if (block.start.before(block.end) &&
            block.end.within(sequence_.snd_una() + 1, sequence_.outstanding())) {
            size_t place = count++;
            for (; place > 0 && block.end.before(blocks[place - 1].end); --place) {
                blocks[place] = blocks[place - 1];
            }
            blocks[place] = block;
        }
    }
    for (const wire::sack_block block : std::span(blocks).first(count)) {
        board_.sack(block, time, delivered);
    }
    if (delivered.reordered) {
        reordering_.on_reordering();
    }
    return duplicate;
}

uint32_t recovery::count_duplicate_acks(bool duplicate, const delivery& delivered) {
    duplicate_acks_ += duplicate && duplicate_acks_ + 1 < flight_.size() ? 1 : 0;
    const uint32_t announced = std::min(duplicate_acks_, std::max(delivered.segments, 1U) - 1);
    duplicate_acks_ -= announced;
    return announced;
}

void recovery::on_duplicate_sack(wire::sack_block block) {
    if (!block.start.before(block.end) || block.end.after(sequence_.snd_nxt())) {
        return;
    }
    if (undo_) {
        undo_->on_duplicate_sack(block);
    }
    // A needless tail probe is no sign of reordering.
    const bool of_probe = probe_ && probe_->end == block.end;
    if (!of_probe && !is_ahead(widened_until_)) {
        widened_until_ = sequence_.snd_nxt();
        reordering_.widen();
    }
}

bool recovery::probe_repaired_loss(const ack_summary& ack) {
    if (!probe_ || ack.ack.before(probe_->end)) {
        return false;
    }
    const bool harmless = !probe_->resent || ack.peer_got_duplicate;
    if (!harmless && ack.ack == probe_->end) {
        return false;  // the D-SACK may yet come
    }
    probe_.reset();
    return !harmless;
}

std::optional<cc::controller> recovery::undo_if_needless(const ack_summary& ack) {
    if (!undo_) {
        return std::nullopt;
    }
    bool needless = undo_->all_resent_were_duplicates();
    if (ack.advanced && undo_->nothing_resent()) {
        needless = board_.lost_bytes() == 0;
    } else if (ack.advanced && ack.delivered.has_resent() && undo_->original_arrived(ack.echoed)) {
        // If all is acknowledged at once after a timeout, it may be the ACKs that were lost (RFC 3522
        // section 3.2).
        needless = needless || ack.ack != sequence_.snd_nxt() || in(phase::fast);
    }
    if (!needless) {
        return std::nullopt;
    }
    std::optional<cc::controller> before = undo_->before();
    undo_.reset();
    if (in(phase::fast)) {
        reordering_.on_reordering();
    }
    phase_ = phase::open;
    undone_until_ = sequence_.snd_nxt();
    board_.mark_none_lost();
    return before;
}

void recovery::end_phase_if_repaired(bool advanced, duration rto) {
    if (!in(phase::open) && !is_ahead(recovery_point_)) {
        phase_ = phase::open;
        if (undo_) {
            undo_->expire_at(ctx_.now() + rto);
        }
        reordering_.on_recovery_end();
    }
    if (advanced && in(phase::open)) {
        duplicate_acks_ = 0;
    }
}

uint32_t recovery::detect_losses(const rtt_estimator& rtt, bool advanced) {
    const uint32_t lost_before = board_.lost_bytes();
    if (ctx_.uses_sack()) {
        const bool loss_is_likely = !in(phase::open) || board_.sacked_segments() >= duplicate_threshold;
        reordering_deadline_ =
            board_.detect_losses(ctx_.now(), reordering_.length(rtt, board_.newest_rtt(), loss_is_likely));
        ctx_.wake_at(reordering_deadline_);
    } else if (!flight_.empty()) {
        // RFC 6582 section 3.2, steps 2 and 3.
        const bool third_duplicate = in(phase::open) && duplicate_acks_ >= duplicate_threshold;
        const bool partial_ack = in(phase::fast) && advanced && !flight_.front().resent;
        if (third_duplicate || partial_ack) {
            board_.mark_lost(flight_.head());
        }
    }
    return board_.lost_bytes() - lost_before;
}

void recovery::expire_undo() {
    if (undo_ && undo_->expired(ctx_.now())) {
        undo_.reset();
    }
}

void recovery::save_undo_point(const cc::controller& control) {
    undo_.reset();
    if (!is_ahead(undone_until_)) {
        undo_.emplace(control, sequence_.snd_una());
    }
}

void recovery::enter(phase next) {
    phase_ = next;
    reduced_at_ = ctx_.now();
    recovery_point_ = sequence_.snd_nxt();
    probe_.reset();
}

void recovery::begin_fast_recovery(const cc::controller& control) {
    // The ACK for an earlier recovery's retransmission would echo an old timestamp, and pass for an
    // original's.
    if (board_.has_retransmissions() && !probe_) {
        forbid_undo();
    } else {
        save_undo_point(control);
    }
    enter(phase::fast);
    reduction_.begin(sequence_.outstanding() - board_.sacked_bytes());
}

void recovery::restart_reduction(uint32_t in_flight) {
    forbid_undo();
    enter(phase_);
    reduction_.begin(in_flight);
}

void recovery::begin_timeout(const cc::controller& control) {
    if (in(phase::open)) {
        save_undo_point(control);
    }
    enter(phase::timeout);
    duplicate_acks_ = 0;
    reordering_deadline_ = never;
    // RFC 2018 section 8: the first segment would not be outstanding had the receiver kept it.
    if (flight_.front().sacked()) {
        board_.forget_sacks();
    }
    board_.mark_all_lost();
}

void recovery::on_retransmission(uint32_t position) {
    board_.note_resent(position, ctx_.now());
    if (undo_ && !in(phase::open)) {
        undo_->on_retransmission(flight_.at(position).length(), ctx_.coarse_now());
    }
}

}  // namespace aceline::tcp
