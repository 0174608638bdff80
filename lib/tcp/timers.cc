// The connection's one timer has fired: each part whose deadline has come gets its turn.
#include "tcp/connection.h"
#include "tcp/open/handshake.h"

namespace aceline::tcp {

void connection::on_timer() {
    const instant next_check = check_liveness();
    if (is_open() &&
        (handshake_ != nullptr ? handshake_->deadline() <= now() : sender_.is_timing_out(now()))) {
        owner_.on_timeout(*this);
    }
    if (handshake_ != nullptr) {
        if (handshake_->deadline() <= now()) {
            on_handshake_timeout();
        }
        wake_at(std::min(next_check, handshake_->deadline()));
        return;
    }
    if (is_open()) {
        on_sender_timer();
    }
    if (!is_open()) {
        return;
    }
    if (receiver_.acks().deadline() <= now()) {
        receiver_.acks().on_deadline();
        schedule();
    }
    const instant next_idle_check = receiver_.check_idle(*this, splice_);
    account_buffers();
    wake_at(std::min({next_check, next_idle_check, sender_.next_deadline(), receiver_.acks().deadline()}));
}

void connection::on_sender_timer() {
    const sender::timeout_result result = sender_.on_timer(*this, ecn_);
    if (result.give_up) {
        count(counter::timed_out);
        reset(close_reason::unresponsive);
    } else if (result.tail_probe) {
        transmit(result.tail_probe);
    } else if (result.send_window_probe) {
        // It lies before the peer's window, so the peer must answer it.
        send_control(sender_.snd_una() - 1, wire::tcp_flag::ack, ecn::packet_kind::probe);
    }
}

void connection::retransmit_now() {
    if (is_synchronized() && sender_.cut_backoff_short(now())) {
        or_reset([this] { on_sender_timer(); });
    }
}

void connection::watch_half_closed() {
    if (config().timeouts.half_closed != 0s) {
        wake_at(now() + config().timeouts.half_closed);
    }
}

// Returns when to check again.
instant connection::check_liveness() {
    const bool opening = state_ < state::established;
    const bool backed_up = queued() != 0 || splice_.other_backlog().bytes != 0;
    const liveness::verdict verdict =
        opening ? liveness_.check_handshake(config().timeouts, coarse_now())
                : liveness_.check(config().timeouts, coarse_now(),
                                  {.other_last_data = splice_.other_last_data(liveness_.last_data()),
                                   .half_closed = state_ != state::established || reset_when_delivered_,
                                   .delivering = backed_up && !reset_when_delivered_,
                                   .retransmitting = sender_.timer_runs()});
    if (verdict.give_up) {
        count(counter::timed_out);
        // A client that never finished its handshake may not exist, and gets no reset.
        if (opening) {
            close(*verdict.give_up);
        } else {
            reset(*verdict.give_up);
        }
        return never;
    }
    if (verdict.send_keepalive) {
        send_probe();
    }
    const duration idle = coarse_now().since(liveness_.last_data());
    return now() + std::min(verdict.check_again, sender_.forget_stale_model(*this, ecn_, idle));
}

}  // namespace aceline::tcp
