// What an ACK does for the sender.
#include "tcp/connection.h"
#include "tcp/recovery.h"
#include "tcp/stack.h"

namespace aceline::tcp {

void connection::receive_ack(const segment& arrived, int8_t timestamp_step) {
    const wire::tcp_header& header = arrived.header;
    const bool advanced = header.ack.after(unacknowledged_);
    ecn::ack_facts facts{.mss = std::max(segment_payload(), mtu_.probe_in_flight()),
                         .old = header.ack.before(unacknowledged_),
                         .timestamp_step = timestamp_step,
                         .has_payload = arrived.length != 0 || arrived.payload_dropped,
                         .after_both_fins = fin_received_ && fin_sent_ && header.ack == send_next_};
    const bool window_changed = !facts.old && update_send_window(header);
    const bool says_nothing = !advanced && !facts.old && !window_changed && !facts.has_payload &&
                              !header.has(wire::tcp_flag::fin) && header.options.sack_count == 0;
    // RFC 5681 section 2. With SACK, only an ACK with blocks is evidence of loss (ECN++ section 3.3.3.1).
    facts.bare_duplicate = says_nothing && !flight_.empty() && send_window_ != 0;
    const bool duplicate = facts.bare_duplicate && !has(wire::tcp_option::sack_permitted);

    delivery delivered;
    const bool troubled = recovery_ != nullptr || duplicate ||
                          (header.options.sack_count != 0 && has(wire::tcp_option::sack_permitted));
    if (troubled) [[unlikely]] {
        recovery& trouble = need_recovery();
        trouble.duplicate_acks += duplicate && trouble.duplicate_acks + 1 < flight_.size() ? 1 : 0;
        facts.duplicate_sack = update_scoreboard(arrived, delivered);
        facts.announced_segments = std::min(trouble.duplicate_acks, std::max(delivered.segments, 1U) - 1);
        trouble.duplicate_acks -= facts.announced_segments;
    } else if (advanced) {
        flight_.acknowledge(header.ack, stack_.acknowledged_, [&](const sent_segment& sent, uint32_t length) {
            if (length == sent.length()) {
                delivered.add(sent);
            } else {
                delivered.bytes += length;
            }
        });
    }
    duration rtt{};
    // An ACK that a retransmission released says nothing of how long the rest took.
    if (delivered.has_sample() && !delivered.resent) {
        rtt = stack_.now_ - delivered.newest_sent;
        rtt_.add(rtt);
    }
    if (advanced) {
        facts.round_start = !header.ack.before(round_end_);
        advance(header.ack);
    }

    facts.delivered_bytes = delivered.bytes;
    facts.delivered_segments = delivered.segments;
    facts.advances = advanced || delivered.segments != 0;
    const ecn::news marks = ecn_.on_ack(ecn_context(), header, facts);
    if (facts.advances || (marks.ce_packets | marks.ce_bytes | marks.sce_bytes) != 0) {
        tell_congestion_control(delivered, marks, rtt, facts.round_start);
    }
    if (troubled) [[unlikely]] {
        if (duplicate) {
            delivered.bytes = segment_payload();
        }
        // An ACK of our ACKs also says nothing, and is no sign of a duplicate (ECN++ section 3.3.3.1).
        recover(header, delivered, advanced,
                facts.duplicate_sack || (says_nothing && !ecn_.sends_ect_on_acks()));
    }
    if (advanced) {
        restart_alarm();
        if (flight_.empty()) {
            on_all_acknowledged();
        }
    }
    if (advanced || window_changed || troubled) {
        schedule();
    }
}

// RFC 9293 section 3.10.7.4. An ACK for new data is always the newest word on the window, even on a
// retransmission.
bool connection::update_send_window(const wire::tcp_header& header) {
    const uint32_t window = uint32_t{header.window} << peer_.window_scale;
    if (header.ack == unacknowledged_ && header.seq.before(window_seq_)) {
        return false;
    }
    window_seq_ = header.seq;
    largest_send_window_ = std::max(largest_send_window_, window);
    return std::exchange(send_window_, window) != window;
}

void connection::advance(seq32 ack) {
    const uint32_t payload = ack.since(unacknowledged_) - (fin_sent_ && ack == send_next_ ? 1 : 0);
    bytes_acknowledged_ += payload;
    count(counter::bytes_acknowledged, payload);
    unacknowledged_ = ack;
    backoff_ = 0;
    progressed_ = true;
    last_data_ = stack_.coarse_now_;
    reduced_ = reduced_ && !ack.after(reduced_until_);
    if (mtu_.on_ack(ack, stack_.coarse_now_)) [[unlikely]] {
        count(counter::mtu_increases);
        congestion_.set_mss(segment_payload());
    }
}

void connection::tell_congestion_control(const delivery& delivered, const ecn::news& marks, duration rtt,
                                         bool round_start) {
    const bool recovering = recovery_ != nullptr && recovery_->now_in == recovery::phase::fast;
    if (marks.ce_packets != 0) {
        if (recovery_ != nullptr) {
            recovery_->undo.reset();
        }
        // RFC 3168 section 6.1.2: a window of one segment can shrink only by waiting.
        if (!reduced_ && ecn_.negotiated() == ecn::mode::classic &&
            congestion_.window() <= segment_payload()) {
            next_send_at_ = stack_.now_ + rto();
        }
    }
    if (!ecn_.supports_l4s() && congestion_.in_use().is_l4s()) [[unlikely]] {
        cc::settings classic = profile_.cc;
        classic.congestion = {};
        congestion_ = cc::controller(classic, false, segment_payload(),
                                     std::max(congestion_.window() / segment_payload(), 1U), profile_.pacing);
    }
    const cc::ack_event event{.now = stack_.now_,
                              .rtt = rtt,
                              .smoothed_rtt = rtt_.smoothed(),
                              .min_rtt = rtt_.minimum(),
                              .delivered_bytes = delivered.bytes,
                              .ce_packets = marks.ce_packets,
                              .ce_bytes = marks.ce_bytes,
                              .sce_bytes = marks.sce_bytes,
                              .in_flight = in_flight(),
                              .round_start = round_start,
                              .window_limited = limited_this_round_ || limited_last_round_,
                              .recovering = recovering,
                              .may_reduce = !reduced_};
    if (congestion_.on_ack(event)) {
        note_reduction();
    }
    if (round_start) {
        round_end_ = send_next_;
        limited_last_round_ = limited_this_round_;
        limited_this_round_ = false;
    }
}

// One reduction answers all that happens to one window of data (RFC 3168 section 6.1.2).
void connection::note_reduction() {
    reduced_ = true;
    reduced_until_ = send_next_;
    ecn_.on_window_reduced();
}

void connection::on_all_acknowledged() {
    if (reset_when_delivered_ && all_delivered()) {
        abort();
    } else if (state_ == state::fin_wait_1) {
        state_ = state::fin_wait_2;
    } else if (state_ == state::closing || state_ == state::last_ack) {
        ends_in_time_wait_ = state_ == state::closing;
        if (ack_due_) {
            send_ack();
        }
        close(close_reason::finished);
    }
}

}  // namespace aceline::tcp
