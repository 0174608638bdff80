// All of a connection's deadlines share one timer. It is only ever moved earlier, so the data path rarely
// touches the wheel; when it fires, it is set for whichever deadline is next.
#include "tcp/connection.h"
#include "tcp/recovery.h"
#include "tcp/stack.h"

namespace aceline::tcp {

void connection::wake_at(instant deadline) {
    if (deadline < timer::deadline()) {
        stack_.timers_.arm(*this, deadline);
    }
}

void connection::set_alarm(alarm kind, duration after) {
    alarm_ = kind;
    alarm_at_ = stack_.now_ + after;
    wake_at(alarm_at_);
}

// RFC 6298 section 5 and RFC 8985 section 7.2.
void connection::restart_alarm() {
    if (flight_.empty()) {
        alarm_ = alarm::none;
        alarm_at_ = never;
        return;
    }
    const bool may_probe =
        has(wire::tcp_option::sack_permitted) && rtt_.known() &&
        (recovery_ == nullptr || (recovery_->now_in == recovery::phase::open && !recovery_->probe &&
                                  recovery_->board.sacked_bytes() == 0));
    if (!may_probe) {
        set_alarm(alarm::retransmit, rto());
        return;
    }
    // A lone segment may be waiting for a delayed ACK.
    const duration slack = flight_.size() == 1 ? profile_.timeouts.min_rto : 2ms;
    set_alarm(alarm::tail_probe, std::min(2 * rtt_.smoothed() + slack, rto()));
}

void connection::on_timer() {
    const instant now = stack_.now_;
    const instant next_check = check_liveness();
    if (is_open() && recovery_ != nullptr && recovery_->reordering_deadline <= now) {
        detect_losses(0, false);
        schedule();
    }
    if (is_open() && alarm_at_ <= now) {
        on_alarm();
    }
    if (!is_open()) {
        return;
    }
    if (ack_at_ <= now) {
        ack_at_ = never;
        ack_due_ = true;
        schedule();
    }
    wake_at(std::min(
        {next_check, alarm_at_, ack_at_, recovery_ != nullptr ? recovery_->reordering_deadline : never}));
}

void connection::on_alarm() {
    if (state_ < state::established) {
        on_handshake_timeout();
    } else if (alarm_ == alarm::window_probe) {
        probe_window();
    } else if (alarm_ == alarm::tail_probe) {
        send_tail_probe();
    } else {
        on_retransmission_timeout();
    }
}

// Backs the timer off. False if the peer has been silent for too long, and the connection is now closed.
bool connection::note_stall() {
    recovery& trouble = need_recovery();
    const instant now = stack_.now_;
    trouble.unanswered_since = std::min(trouble.unanswered_since, now);
    if (now - trouble.unanswered_since >= profile_.timeouts.unresponsive) {
        count(counter::timed_out);
        reset(close_reason::unresponsive);
        return false;
    }
    if (!trouble.linked()) {
        trouble.stalled_since = now;
        stack_.stalled_.push_back(trouble);
    }
    backoff_ = static_cast<uint8_t>(std::min(backoff_ + 1, 255));
    return true;
}

// RFC 9293 section 3.8.6.1: for as long as the peer answers. A probe lies before the window, so it must.
void connection::probe_window() {
    if (usable_window() != 0) {
        restart_alarm();
        schedule();
    } else if (note_stall()) {
        count(counter::window_probes);
        send_control(unacknowledged_ - 1, wire::tcp_flag::ack, ecn::packet_kind::probe);
        set_alarm(alarm::window_probe, std::min(rto(), profile_.timeouts.unresponsive / 4));
    }
}

void connection::watch_half_closed() {
    if (profile_.timeouts.half_closed != 0s) {
        wake_at(stack_.now_ + profile_.timeouts.half_closed);
    }
}

// The timeouts of a quiet connection, and keepalive (RFC 9293 section 3.8.4). Returns when to check again.
instant connection::check_liveness() {
    const timeouts& limits = profile_.timeouts;
    const coarse_time now = stack_.coarse_now_;
    duration wait = 24h;  // well before coarse times wrap
    const auto reached = [&](duration limit, duration elapsed) {
        if (limit != 0s && elapsed < limit) {
            wait = std::min(wait, limit - elapsed);
        }
        return limit != 0s && elapsed >= limit;
    };
    const auto give_up = [&](close_reason reason) {
        count(counter::timed_out);
        // A client that never finished its handshake may not exist, and gets no reset.
        if (state_ < state::established) {
            close(reason);
        } else {
            reset(reason);
        }
        return never;
    };
    if (state_ < state::established) {
        return reached(limits.connect, now.since(last_data_)) ? give_up(close_reason::connect_timeout)
                                                              : stack_.now_ + wait;
    }

    // A flow is not quiet while its other leg is still passing on what this one received.
    const duration quiet =
        std::min(now.since(last_data_), now.since(partner_ != nullptr ? partner_->last_data_ : last_data_));
    if (reached(limits.idle, quiet)) {
        return give_up(close_reason::idle_timeout);
    }
    const bool backed_up = queued() != 0 || (partner_ != nullptr && partner_->queued() != 0);
    if ((state_ != state::established || reset_when_delivered_) &&
        reached(limits.half_closed, backed_up && !reset_when_delivered_ ? 0s : quiet)) {
        return give_up(close_reason::half_closed_timeout);
    }
    const duration next_probe =
        limits.keepalive == 0s ? 0s : limits.keepalive + keepalives_sent_ * limits.keepalive_interval;
    if (reached(next_probe, alarm_ == alarm::none ? now.since(last_heard_) : 0s)) {
        if (keepalives_sent_ >= std::min(limits.keepalive_probes, 255U)) {
            return give_up(close_reason::unresponsive);
        }
        ++keepalives_sent_;
        count(counter::keepalives);
        send_control(unacknowledged_ - 1, wire::tcp_flag::ack, ecn::packet_kind::keepalive);
        wait = std::min({wait, limits.keepalive, limits.keepalive_interval});
    }
    return stack_.now_ + wait;
}

}  // namespace aceline::tcp
