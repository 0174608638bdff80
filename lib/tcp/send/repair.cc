// How the sender answers loss: it applies recovery's verdicts to its window and its timer, and handles each
// kind of timeout.
#include "tcp/open/syn_options.h"
#include "tcp/recovery/recovery.h"
#include "tcp/send/sender.h"

namespace aceline::tcp {
namespace {

constexpr uint32_t least_ipv6_mtu = 1280;
constexpr uint32_t least_ipv4_mtu = 576;

}  // namespace

recovery& sender::need_recovery(context& ctx) {
    if (recovery_ == nullptr) {
        recovery_ = ctx.env().memory.make<recovery>(ctx, flight_, sequence_, reordering_);
    }
    return *recovery_;
}

void sender::drop_recovery(const context& ctx) {
    if (recovery_ != nullptr) {
        ctx.env().memory.destroy(std::exchange(recovery_, nullptr));
    }
}

void sender::recover(context& ctx, ecn::feedback& ecn, const ack_summary& ack) {
    recovery_->stall().on_ack(ack.advanced, sequence_.snd_wnd() == 0);
    if (recovery_->probe_repaired_loss(ack)) {
        congestion_.control().on_recovery(ctx.now());
        note_reduction(ecn);
    }
    if (const std::optional<cc::controller> before = recovery_->undo_if_needless(ack)) {
        congestion_.undo(*before, mss());
        ctx.count(counter::undone_reductions);
    }
    recovery_->end_phase_if_repaired(ack.advanced, rto(ctx));
    detect_losses(ctx, ecn, ack.delivered.bytes, ack.advanced);
    recovery_->expire_undo();
    if (recovery_->is_over()) {
        drop_recovery(ctx);
    }
}

void sender::detect_losses(context& ctx, ecn::feedback& ecn, uint32_t delivered, bool advanced) {
    const uint32_t lost = recovery_->detect_losses(rtt_, advanced);
    if (lost != 0 && recovery_->in(recovery::phase::open)) {
        begin_fast_recovery(ctx, ecn);
    } else if (lost != 0 && recovery_->lost_since_reduction() && !control().about().samples_rate) {
        reduce_again(ctx, ecn);
    }
    if (lost != 0) {
        congestion_.on_loss(ctx, lost, recovery_->board().newest_lost());
    }
    if (recovery_->in(recovery::phase::fast)) {
        recovery_->reduction().on_ack(delivered, in_flight(), congestion_.cwnd(), mss(),
                                      advanced && lost == 0);
    }
    if (timer_.running() == timer_kind::tail_probe &&
        (!recovery_->in(recovery::phase::open) || recovery_->board().sacked_bytes() != 0)) {
        restart_timer(ctx);
    }
}

void sender::begin_fast_recovery(context& ctx, ecn::feedback& ecn) {
    recovery_->begin_fast_recovery(control());
    // A scalable control's answer to CE is too slight to stand for its answer to loss.
    if (!congestion_.reduced() || control().about().is_scalable) {
        congestion_.control().on_recovery(ctx.now());
    }
    note_reduction(ecn);
    ecn.on_loss(ctx.ecn_context(), ecn::packet_kind::data, 0,
                sequence_.bytes_acknowledged() == 0 && flight_.front().lost);
    ctx.count(counter::fast_recoveries);
}

// A segment sent after the last reduction is lost too, so that reduction was not enough (RFC 8985
// section 9.3).
void sender::reduce_again(context& ctx, ecn::feedback& ecn) {
    recovery_->restart_reduction(in_flight());
    congestion_.control().on_recovery(ctx.now());
    note_reduction(ecn);
    ctx.count(counter::repeated_reductions);
}

transmission sender::take_again(context& ctx, uint32_t position) {
    if (flight_.at(position).payload.size() > mss()) [[unlikely]] {
        mtu_.on_probe_lost(ctx.coarse_now());
        recovery_->board().lose_oversized(mss());
        position = recovery_->board().next_lost();
    }
    recovery_->on_retransmission(position);
    congestion_.on_sent(ctx, sequence_, flight_, in_flight());
    if (position == flight_.head()) {
        set_timer(ctx, timer_kind::rto, rto(ctx));
    }
    return {.first = position,
            .end = position + 1,
            .length = flight_.at(position).length(),
            .retransmission = true};
}

instant sender::next_deadline() const {
    return std::min(timer_.deadline(), recovery_ != nullptr ? recovery_->reordering_deadline() : never);
}

sender::timeout_result sender::on_timer(context& ctx, ecn::feedback& ecn) {
    if (recovery_ != nullptr && recovery_->reordering_deadline() <= ctx.now()) {
        detect_losses(ctx, ecn, 0, false);
        ctx.schedule();
    }
    if (timer_.deadline() > ctx.now()) {
        return {};
    }
    if (timer_.running() == timer_kind::persist) {
        return on_persist_timeout(ctx);
    }
    return timer_.running() == timer_kind::tail_probe ? on_tail_probe_timeout(ctx, ecn) : on_rto(ctx, ecn);
}

// False if the peer has been silent for too long.
bool sender::back_off(context& ctx) {
    stall& waiting = need_recovery(ctx).stall();
    if (waiting.on_timeout(ctx.now()) >= ctx.config().timeouts.unresponsive) {
        return false;
    }
    waiting.enlist(ctx.env().stalled, ctx.now());
    timer_.back_off();
    return true;
}

sender::timeout_result sender::on_rto(context& ctx, ecn::feedback& ecn) {
    if (!back_off(ctx)) {
        return {.give_up = true};
    }
    ctx.count(counter::timeouts);
    const bool repeated = recovery_->in(recovery::phase::timeout);
    recovery_->begin_timeout(control());
    congestion_.control().on_timeout(ctx.now(), repeated);
    note_reduction(ecn);
    ecn.on_loss(ctx.ecn_context(), flight_.front().is_fin() ? ecn::packet_kind::fin : ecn::packet_kind::data,
                timer_.backoff(), sequence_.bytes_acknowledged() == 0);

    // RFC 4821 section 7.7: full segments that vanish again and again may be too large.
    const uint32_t size =
        flight_.front().payload.size() + ctx.timestamps_length() + header_overhead(ctx.route());
    const uint32_t smaller = size > least_ipv6_mtu || timer_.backoff() < 4 ? least_ipv6_mtu : least_ipv4_mtu;
    if (timer_.backoff() >= 2 && size > smaller && sequence_.snd_wnd() != 0) {
        lower_mtu(ctx, smaller, path_mtu::after_black_hole, counter::mtu_black_holes);
    }
    pacing_.release();
    set_timer(ctx, timer_kind::rto, rto(ctx));
    ctx.schedule();
    return {};
}

// RFC 8985 section 7.3: new data if there is any, or else the last segment again.
sender::timeout_result sender::on_tail_probe_timeout(context& ctx, const ecn::feedback& ecn) {
    need_recovery(ctx);
    transmission probe = queue_.empty() ? transmission{} : take_new(ctx, ecn, 1, mss());
    if (!probe) {
        probe = take_again(ctx, flight_.tail() - 1);
    }
    recovery_->on_tail_probe(probe.retransmission);
    ctx.count(counter::tail_probes);
    set_timer(ctx, timer_kind::rto, rto(ctx));
    ctx.schedule();
    return {.tail_probe = probe};
}

// RFC 9293 section 3.8.6.1: a shut window is probed for as long as the peer answers.
sender::timeout_result sender::on_persist_timeout(context& ctx) {
    if (sequence_.usable_window() != 0) {
        restart_timer(ctx);
        ctx.schedule();
        return {};
    }
    if (!back_off(ctx)) {
        return {.give_up = true};
    }
    ctx.count(counter::window_probes);
    set_timer(ctx, timer_kind::persist, std::min(rto(ctx), ctx.config().timeouts.unresponsive / 4));
    return {.send_window_probe = true};
}

void sender::on_too_big(context& ctx, uint32_t mtu) {
    lower_mtu(ctx, mtu, path_mtu::after_search, counter::mtu_reductions);
}

void sender::lower_mtu(context& ctx, uint32_t mtu, duration probe_after, counter cause) {
    mtu = std::max(mtu, ctx.key().remote_address.is_v4() ? least_ipv4_mtu : least_ipv6_mtu);
    const uint32_t payload = mtu - header_overhead(ctx.route()) - ctx.timestamps_length();
    if (payload < mtu_.payload()) {
        ctx.count(cause);
        mtu_.lower(payload, ctx.coarse_now() + probe_after);
        congestion_.control().set_mss(mss());
        need_recovery(ctx).board().lose_oversized(payload);
        ctx.schedule();
    }
}

}  // namespace aceline::tcp
