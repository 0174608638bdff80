// Repairing loss: RACK-TLP (RFC 8985), or NewReno (RFC 6582) without SACK; timeouts; undoing needless
// reductions.
#include "tcp/connection.h"
#include "tcp/recovery.h"
#include "tcp/stack.h"
#include "tcp/syn_options.h"

namespace aceline::tcp {
namespace {

constexpr uint32_t duplicate_threshold = 3;
constexpr uint32_t least_ipv6_mtu = 1280;
constexpr uint32_t least_ipv4_mtu = 576;

// RFC 2883 section 5.
bool reports_duplicate(const wire::tcp_header& header) {
    const auto blocks = header.options.sack_blocks();
    return !blocks.empty() && (blocks[0].start.before(header.ack) ||
                               (blocks.size() > 1 && !blocks[0].start.before(blocks[1].start) &&
                                !blocks[0].end.after(blocks[1].end)));
}

}  // namespace

recovery& connection::need_recovery() {
    if (recovery_ == nullptr) {
        recovery_ = stack_.memory_.make<recovery>(*this, flight_, stack_.memory_);
    }
    return *recovery_;
}

void connection::drop_recovery() {
    if (recovery_ != nullptr) {
        stack_.memory_.destroy(std::exchange(recovery_, nullptr));
    }
}

// True if the ACK has a D-SACK.
bool connection::update_scoreboard(const segment& arrived, delivery& delivered) {
    const wire::tcp_header& header = arrived.header;
    const scoreboard::clock time{stack_.now_, rtt_.minimum()};
    recovery_->board.acknowledge(header.ack, time, delivered, stack_.acknowledged_);
    if (!has(wire::tcp_option::sack_permitted)) {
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
        if (block.start.before(block.end) && block.end.within(unacknowledged_ + 1, outstanding())) {
            size_t place = count++;
            for (; place > 0 && block.end.before(blocks[place - 1].end); --place) {
                blocks[place] = blocks[place - 1];
            }
            blocks[place] = block;
        }
    }
    for (const wire::sack_block block : std::span(blocks).first(count)) {
        recovery_->board.sack(block, time, delivered);
    }
    reordering_seen_ = reordering_seen_ || delivered.reordered;
    return duplicate;
}

void connection::on_duplicate_sack(wire::sack_block block) {
    if (!block.start.before(block.end) || block.end.after(send_next_)) {
        return;
    }
    if (auto& undo = recovery_->undo; undo && !block.start.before(undo->from)) {
        undo->duplicate_bytes += block.end.since(block.start);
    }
    // RFC 8985 section 6.2, step 4. A needless tail probe is no sign of reordering.
    const bool of_probe = recovery_->probe && recovery_->probe->end == block.end;
    if (!of_probe && (!recovery_->widened_until || !unacknowledged_.before(*recovery_->widened_until))) {
        recovery_->widened_until = send_next_;
        reordering_seen_ = true;
        reordering_steps_ = static_cast<uint8_t>(std::min(reordering_steps_ + 1, 255));
        recoveries_until_narrowing_ = 16;
    }
}

void connection::recover(const wire::tcp_header& header, const delivery& delivered, bool advanced,
                         bool got_duplicate) {
    recovery& trouble = *recovery_;
    if (advanced) {
        trouble.unlink();
        trouble.stalled_since = never;
    }
    if (advanced || send_window_ == 0) {
        trouble.unanswered_since = never;
    }
    judge_tail_probe(header.ack, got_duplicate);
    judge_undo(header, delivered, advanced);
    if (trouble.now_in != recovery::phase::open && !unacknowledged_.before(trouble.point)) {
        trouble.now_in = recovery::phase::open;
        if (trouble.undo) {
            trouble.undo->expires = stack_.now_ + rto();
        }
        if (recoveries_until_narrowing_ != 0) {
            --recoveries_until_narrowing_;
            reordering_steps_ = recoveries_until_narrowing_ == 0 ? 1 : reordering_steps_;
        }
    }
    if (advanced && trouble.now_in == recovery::phase::open) {
        trouble.duplicate_acks = 0;
    }
    detect_losses(delivered.bytes, advanced);
    if (trouble.undo && trouble.undo->expires <= stack_.now_) {
        trouble.undo.reset();
    }
    const bool widening = trouble.widened_until && unacknowledged_.before(*trouble.widened_until);
    if (trouble.now_in == recovery::phase::open && trouble.board.blank() && !trouble.undo && !trouble.probe &&
        trouble.duplicate_acks == 0 && trouble.stalled_since == never && !widening) {
        drop_recovery();
    }
}

// RFC 8985 section 7.4: a probe that was needed has repaired a loss, which must be answered.
void connection::judge_tail_probe(seq32 ack, bool got_duplicate) {
    std::optional<tail_probe>& probe = recovery_->probe;
    if (!probe || ack.before(probe->end)) {
        return;
    }
    if (!probe->resent || got_duplicate) {
        probe.reset();
    } else if (ack.after(probe->end)) {
        probe.reset();
        congestion_.on_loss(stack_.now_);
        note_reduction();
    }
}

void connection::judge_undo(const wire::tcp_header& header, const delivery& delivered, bool advanced) {
    std::optional<undo_point>& undo = recovery_->undo;
    if (!undo) {
        return;
    }
    bool needless = undo->resent_bytes != 0 && undo->duplicate_bytes >= undo->resent_bytes;
    if (advanced && undo->resent_bytes == 0) {
        needless = recovery_->board.lost_bytes() == 0;
    } else if (advanced && delivered.resent && undo->first_timestamp) {
        // An echo from before the retransmission shows that the original arrived. If all is acknowledged
        // at once, though, it may be the ACKs that were lost (RFC 3522 section 3.2).
        needless = needless || ((options_ & header.options.present & wire::tcp_option::timestamps) != 0 &&
                                timestamp_before(header.options.timestamp_echo, *undo->first_timestamp) &&
                                (header.ack != send_next_ || recovery_->now_in == recovery::phase::fast));
        undo->first_timestamp.reset();
    }
    if (needless) {
        congestion_ = undo->congestion;
        congestion_.set_mss(segment_payload());
        undo.reset();
        reduced_ = false;
        reordering_seen_ = reordering_seen_ || recovery_->now_in == recovery::phase::fast;
        recovery_->now_in = recovery::phase::open;
        recovery_->undone_until = send_next_;
        recovery_->board.mark_none_lost();
        count(counter::undone_reductions);
    }
}

duration connection::reordering_window() const {
    if (!reordering_seen_ && (recovery_->now_in != recovery::phase::open ||
                              recovery_->board.sacked_segments() >= duplicate_threshold)) {
        return 0s;
    }
    duration window = rtt_.minimum() * reordering_steps_ / 4;
    if (reordering_seen_) {
        // A segment that overtook others by arriving early makes them look late, and lowers the least RTT
        // too.
        const duration early = std::max(rtt_.smoothed() - recovery_->board.newest_rtt(), duration{});
        window = std::max(window, rtt_.smoothed() / 8) + early;
    }
    return std::min(window, rtt_.smoothed());
}

void connection::detect_losses(uint32_t delivered, bool advanced) {
    recovery& trouble = *recovery_;
    const uint32_t lost_before = trouble.board.lost_bytes();
    if (has(wire::tcp_option::sack_permitted)) {
        trouble.reordering_deadline = trouble.board.detect_losses(stack_.now_, reordering_window());
        wake_at(trouble.reordering_deadline);
    } else if (!flight_.empty() && (trouble.now_in == recovery::phase::fast
                                        ? advanced && !flight_.front().resent
                                        : trouble.now_in == recovery::phase::open &&
                                              trouble.duplicate_acks >= duplicate_threshold)) {
        trouble.board.mark_lost(flight_.head());
    }
    const bool more_lost = trouble.board.lost_bytes() > lost_before;
    if (more_lost && trouble.now_in == recovery::phase::open) {
        begin_fast_recovery();
    }
    if (trouble.now_in == recovery::phase::fast) {
        trouble.reduction.on_ack(delivered, in_flight(), congestion_.window(), segment_payload(),
                                 advanced && !more_lost);
    }
    if (alarm_ == alarm::tail_probe &&
        (trouble.now_in != recovery::phase::open || trouble.board.sacked_bytes() != 0)) {
        restart_alarm();
    }
}

void connection::save_undo_point() {
    recovery_->undo.reset();
    if (!recovery_->undone_until || !unacknowledged_.before(*recovery_->undone_until)) {
        recovery_->undo = undo_point{.congestion = congestion_, .from = unacknowledged_};
    }
}

void connection::begin_fast_recovery() {
    recovery& trouble = *recovery_;
    trouble.now_in = recovery::phase::fast;
    trouble.point = send_next_;
    trouble.probe.reset();
    trouble.reduction.begin(outstanding() - trouble.board.sacked_bytes());
    save_undo_point();
    // A scalable control's answer to CE is too slight to stand for its answer to loss.
    const cc::algorithm in_use = congestion_.in_use();
    if (!reduced_ || in_use.is_l4s() || in_use.wants_dctcp_echo()) {
        congestion_.on_loss(stack_.now_);
    }
    note_reduction();
    ecn_.on_loss(ecn_context(), ecn::packet_kind::data, 0, bytes_acknowledged_ == 0 && flight_.front().lost);
    count(counter::fast_recoveries);
}

void connection::on_retransmission_timeout() {
    if (!note_stall()) {
        return;
    }
    recovery& trouble = *recovery_;
    count(counter::timeouts);
    if (trouble.now_in == recovery::phase::open) {
        save_undo_point();
    }
    congestion_.on_timeout(stack_.now_, trouble.now_in == recovery::phase::timeout);
    note_reduction();
    trouble.now_in = recovery::phase::timeout;
    trouble.point = send_next_;
    trouble.probe.reset();
    trouble.duplicate_acks = 0;
    trouble.reordering_deadline = never;
    // RFC 2018 section 8: the first segment would not be outstanding had the receiver kept it.
    if (flight_.front().sacked()) {
        trouble.board.forget_sacks();
    }
    trouble.board.mark_all_lost();
    ecn_.on_loss(ecn_context(), flight_.front().is_fin() ? ecn::packet_kind::fin : ecn::packet_kind::data,
                 backoff_, bytes_acknowledged_ == 0);

    // RFC 4821 section 7.7: full segments that vanish again and again may be too large.
    const uint32_t size = flight_.front().payload.size() + timestamps_length() + header_overhead(route_);
    const uint32_t smaller = size > least_ipv6_mtu || backoff_ < 4 ? least_ipv6_mtu : least_ipv4_mtu;
    if (backoff_ >= 2 && size > smaller && send_window_ != 0) {
        lower_mtu(smaller, path_mtu::after_black_hole, counter::mtu_black_holes);
    }
    next_send_at_ = {};
    set_alarm(alarm::retransmit, rto());
    schedule();
}

// RFC 8985 section 7.3.
void connection::send_tail_probe() {
    recovery& trouble = need_recovery();
    const bool sent_new = !unsent_.empty() && send_new(1, segment_payload()) != 0;
    if (!sent_new) {
        resend(flight_.tail() - 1);
    }
    trouble.probe = {send_next_, !sent_new};
    count(counter::tail_probes);
    set_alarm(alarm::retransmit, rto());
    schedule();
}

void connection::lower_mtu(uint32_t mtu, duration probe_after, counter cause) {
    mtu = std::max(mtu, key().remote_address.is_v4() ? least_ipv4_mtu : least_ipv6_mtu);
    const uint32_t payload = mtu - header_overhead(route_) - timestamps_length();
    if (payload < mtu_.payload()) {
        count(cause);
        mtu_.lower(payload, stack_.coarse_now_ + probe_after);
        congestion_.set_mss(segment_payload());
        need_recovery().board.lose_oversized(payload);
        schedule();
    }
}

// Only an error that quotes something in flight is believed, and none ends an open connection (RFC 5927).
bool connection::on_icmp(seq32 seq, icmp_error what, uint32_t mtu) {
    if (!is_open() || state_ == state::syn_held || !seq.within(unacknowledged_, outstanding())) {
        return false;
    }
    if (what == icmp_error::too_big) {
        if (state_ >= state::established) {
            lower_mtu(mtu, path_mtu::after_search, counter::mtu_reductions);
        }
    } else if (state_ == state::syn_sent) {
        close(what == icmp_error::refused ? close_reason::refused : close_reason::unreachable);
    }
    return true;
}

}  // namespace aceline::tcp
