// The sender's processing of an ACK.
#include "tcp/recovery/recovery.h"
#include "tcp/send/sender.h"

namespace aceline::tcp {

sender::ack_result sender::on_ack(context& ctx, ecn::feedback& ecn, const segment& arrived,
                                  const ack_context& known) {
    const wire::tcp_header& header = arrived.header;
    const bool advanced = header.ack.after(snd_una());
    ecn::ack_facts facts{.mss = std::max(mss(), mtu_.probe_in_flight()),
                         .old = header.ack.before(snd_una()),
                         .timestamp_step = known.timestamp_step,
                         .later_sequence = sequence_.follows_last_update(header.seq, arrived.length != 0),
                         .has_payload = arrived.length != 0 || arrived.payload_dropped,
                         .after_both_fins = known.fin_received && sequence_.acknowledges_fin(header.ack)};
    const bool window_changed = !facts.old && sequence_.update_window(header);
    const bool says_nothing = !advanced && !facts.old && !window_changed && !facts.has_payload &&
                              !header.has(wire::tcp_flag::fin) && header.options.sack_count == 0;
    // RFC 5681 section 2. With SACK, only an ACK with blocks is evidence of loss (ECN++ section 3.3.3.1).
    facts.bare_duplicate = says_nothing && !flight_.empty() && sequence_.snd_wnd() != 0;
    const bool duplicate = facts.bare_duplicate && !ctx.uses_sack();

    delivery delivered;
    const bool needs_recovery =
        recovery_ != nullptr || duplicate || (header.options.sack_count != 0 && ctx.uses_sack());
    if (needs_recovery) [[unlikely]] {
        facts.duplicate_sack = need_recovery(ctx).update_scoreboard(header, rtt_.minimum(), delivered);
        facts.announced_segments = recovery_->count_duplicate_acks(duplicate, delivered);
    } else if (advanced) {
        flight_.acknowledge(header.ack, ctx.env().acknowledged,
                            [&](const sent_segment& sent, uint32_t length) {
                                if (length == sent.length()) {
                                    delivered.add(sent);
                                } else {
                                    delivered.bytes += length;
                                }
                            });
    }
    duration rtt{};
    if (delivered.has_rtt_sample()) {
        rtt = ctx.now() - delivered.newest_sent;
        rtt_.add(rtt);
    }
    if (advanced) {
        facts.round_start = congestion_.ends_round(header.ack);
        advance(ctx, header.ack);
    }

    facts.delivered_bytes = delivered.bytes;
    facts.delivered_segments = delivered.segments;
    facts.advances = advanced || delivered.segments != 0;
    const uint64_t ect1_before = ecn.reported().ect1_bytes;
    ecn::news marks = ecn.on_ack(ctx.ecn_context(), header, facts);
    if (control().about().samples_rate) {
        // These controls send only ECT(0), so ECT(1) at the receiver is an SCE mark.
        marks.sce_bytes = static_cast<uint32_t>(ecn.reported().ect1_bytes - ect1_before);
    }
    if ((facts.advances && !control().is_dormant()) ||
        (marks.ce_packets | marks.ce_bytes | marks.sce_bytes) != 0) {
        tell_congestion_control(ctx, ecn, delivered, marks, rtt, facts.round_start);
    }
    if (facts.round_start) {
        congestion_.start_round(snd_nxt());
    }
    if (needs_recovery) [[unlikely]] {
        if (duplicate) {
            delivered.bytes = mss();
        }
        // An ACK of our ACKs also says nothing, and is no sign of a duplicate (ECN++ section 3.3.3.1).
        const bool got_duplicate = facts.duplicate_sack || (says_nothing && !ecn.sends_ect_on_acks());
        recover(ctx, ecn, {header.ack, known.echoed, delivered, advanced, got_duplicate});
    }
    if (advanced) {
        restart_timer(ctx);
        if (flight_.empty()) {
            congestion_.drop_sampler(ctx);
        }
    }
    return {advanced, advanced || window_changed || needs_recovery};
}

void sender::advance(const context& ctx, seq32 ack) {
    ctx.count(counter::bytes_acknowledged, sequence_.advance(ack));
    timer_.clear_backoff();
    congestion_.on_advance(ack);
    if (mtu_.on_ack(ack, ctx.coarse_now())) [[unlikely]] {
        ctx.count(counter::mtu_increases);
        congestion_.control().set_mss(mss());
    }
}

void sender::tell_congestion_control(const context& ctx, ecn::feedback& ecn, const delivery& delivered,
                                     ecn::news marks, duration rtt, bool round_start) {
    const bool after_timeout = recovery_ != nullptr && recovery_->in(recovery::phase::timeout);
    const bool classic = ecn.negotiated() == ecn::mode::classic;
    if (after_timeout && classic && marks.ce_packets != 0) [[unlikely]] {
        // ECE stands until new data carries our CWR (RFC 3168 section 6.1.3). The timeout has answered it,
        // and to hold the window still for it would repair one loss in each round trip.
        recovery_->forbid_undo();
        marks.ce_packets = marks.ce_bytes = 0;
    }
    if (marks.ce_packets != 0) {
        if (recovery_ != nullptr) {
            recovery_->forbid_undo();
        }
        // RFC 3168 section 6.1.2: a window of one segment can shrink only by waiting.
        if (!congestion_.reduced() && classic && congestion_.cwnd() <= mss()) {
            pacing_.hold_until(ctx.now() + rto(ctx));
        }
    }
    if (control().about().is_l4s && !ecn.supports_l4s()) [[unlikely]] {
        congestion_.choose_control(
            ctx, ecn, {mss(), congestion_.cwnd() / mss(), rtt_.smoothed(), !control().in_slow_start()});
    }
    cc::ack_event event{.now = ctx.now(),
                        .rtt = rtt,
                        .smoothed_rtt = rtt_.smoothed(),
                        .min_rtt = rtt_.minimum(),
                        .delivered_bytes = delivered.bytes,
                        .ce_packets = marks.ce_packets,
                        .ce_bytes = marks.ce_bytes,
                        .sce_bytes = marks.sce_bytes,
                        .in_flight = in_flight(),
                        .round_start = round_start,
                        .recovering = recovery_ != nullptr && recovery_->in(recovery::phase::fast),
                        .after_timeout = after_timeout,
                        .counts_marks = !classic,
                        .has_sack = ctx.uses_sack()};
    const cc::reaction reaction = congestion_.on_ack(event, delivered, sequence_);
    if (reaction.answered_ce) {
        note_reduction(ecn);
    }
    ctx.count(counter::classic_queues, reaction.found_classic_queue ? 1 : 0);
}

void sender::note_reduction(ecn::feedback& ecn) {
    congestion_.note_reduction(snd_nxt());
    ecn.on_window_reduced();
}

void sender::set_timer(context& ctx, timer_kind kind, duration after) {
    timer_.set(kind, ctx.now() + after);
    ctx.wake_at(timer_.deadline());
}

// RFC 6298 section 5 and RFC 8985 section 7.2.
void sender::restart_timer(context& ctx) {
    if (flight_.empty()) {
        timer_.stop();
    } else if (ctx.uses_sack() && rtt_.known() && (recovery_ == nullptr || recovery_->allows_tail_probe())) {
        // A lone segment may be waiting for a delayed ACK.
        const duration slack = flight_.size() == 1 ? ctx.config().timeouts.min_rto : 2ms;
        set_timer(ctx, timer_kind::tail_probe, std::min(2 * rtt_.smoothed() + slack, rto(ctx)));
    } else {
        set_timer(ctx, timer_kind::rto, rto(ctx));
    }
}

}  // namespace aceline::tcp
