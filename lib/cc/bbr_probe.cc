// BBR's ProbeBW cycle (draft-ietf-ccwg-bbr section 5.3.3), and what loss does to its model (section 5.5.10).
#include <cmath>

#include "cc/bbr.h"

namespace aceline::cc {

double bbr::inflight_with_headroom() const {
    constexpr double headroom = 0.15;
    if (inflight_longterm_ == infinity) {
        return infinity;
    }
    return std::max(inflight_longterm_ - std::max<double>(mss_, headroom * inflight_longterm_),
                    min_pipe_cwnd());
}

void bbr::start_down() {
    is_loss_in_round_ = false;
    loss_events_in_round_ = 0;
    bw_latest_ = inflight_latest_ = 0;
    probe_up_acked_per_inc_ = infinity;
    // Section 5.3.3.8.2: both time scales are random, so that flows do not probe in step.
    rounds_in_phase_ = static_cast<uint32_t>(random_.below(2));
    probe_due_ = now_ + 2s + 1ms * static_cast<int64_t>(random_.below(1000));
    is_bw_probe_stopping_ = true;
    start_round();
    state_ = state::down;
}

void bbr::start_refill() {
    bw_shortterm_ = inflight_shortterm_ = infinity;
    bw_probe_up_rounds_ = 0;
    bw_probe_up_acked_ = 0;
    prev_probe_precautionary_ = is_bw_probe_stopping_ = false;
    start_round();
    state_ = state::refill;
}

// The long-term bound grows by 1, 2, 4, ... segments in successive rounds.
void bbr::raise_inflight_longterm_slope() {
    probe_up_acked_per_inc_ = std::max<double>(cwnd_ / (1U << bw_probe_up_rounds_), mss_);
    bw_probe_up_rounds_ = static_cast<uint8_t>(std::min(bw_probe_up_rounds_ + 1, 30));
}

void bbr::probe_inflight_longterm_upward(const ack_event& ack) {
    if (!ack.cwnd_limited || cwnd_ < inflight_longterm_) {
        return;
    }
    bw_probe_up_acked_ += ack.delivered_bytes;
    if (const double steps = std::floor(bw_probe_up_acked_ / probe_up_acked_per_inc_); steps > 0) {
        bw_probe_up_acked_ -= steps * probe_up_acked_per_inc_;
        inflight_longterm_ += steps * mss_;
    }
    if (round_start_) {
        raise_inflight_longterm_slope();
    }
}

// True if it changed the state.
bool bbr::adapt_long_term_model(const ack_event& ack) {
    if (is_bw_probe_stopping_ && round_start_) {
        check_probe_loss_ = is_bw_probe_stopping_ = false;
        if (in_probe_bw() && !ack.sample.app_limited) {
            max_bw_.next_cycle();
        }
        if (in_probe_bw() && prev_probe_precautionary_ && !prev_probe_too_high_) {
            start_refill();
            return true;
        }
    }
    if (!is_inflight_too_high(ack.sample, ack.has_sack) && inflight_longterm_ != infinity) {
        inflight_longterm_ = std::max<double>(inflight_longterm_, ack.sample.tx_in_flight);
        if (state_ == state::up) {
            probe_inflight_longterm_upward(ack);
        }
    }
    return false;
}

// Section 5.3.3.7.
bool bbr::is_time_to_go_down(const ack_event& ack) {
    // Whole segments seldom add up to the bound exactly.
    if (prev_probe_too_high_ && ack.in_flight + ack.delivered_bytes + mss_ > inflight_longterm_) {
        prev_probe_precautionary_ = true;
        return true;
    }
    if (ack.cwnd_limited && cwnd_ >= inflight_longterm_) {
        reset_full_bw(ack.sample.rate);
        return false;
    }
    return full_bw_now_;
}

void bbr::update_probe_bw(const ack_event& ack) {
    if (!full_bw_reached_ || adapt_long_term_model(ack)) {
        return;
    }
    if (state_ == state::down || state_ == state::cruise) {
        constexpr double most_reno_rounds = 63;
        if (ack.now > probe_due_ ||
            rounds_in_phase_ >= std::min(target_inflight() / mss_, most_reno_rounds)) {
            start_refill();
        } else if (ack.in_flight <= std::min(inflight_with_headroom(), quantized(bdp(max_bw_.value())))) {
            state_ = state::cruise;
        }
    } else if (state_ == state::refill && round_start_) {
        check_probe_loss_ = true;
        start_round();
        reset_full_bw(ack.sample.rate);
        state_ = state::up;
        raise_inflight_longterm_slope();
    } else if (state_ == state::up && is_time_to_go_down(ack)) {
        prev_probe_too_high_ = false;
        start_down();
    }
}

bool bbr::is_inflight_too_high(const rate_sample& sample, bool has_sack) {
    return sample.lost > (has_sack ? sample.tx_in_flight * loss_thresh : 0);
}

void bbr::note_loss() {
    if (!std::exchange(is_loss_in_round_, true)) {
        loss_round_delivered_ = delivered_;
    }
    ++loss_events_in_round_;
}

// Section 5.5.10.2.
void bbr::on_loss(const loss_event& loss) {
    now_ = loss.now;
    note_loss();
    const rate_sample& sample = loss.since_sent;
    if (check_probe_loss_ && is_inflight_too_high(sample, loss.has_sack)) {
        // How much was in flight when the loss rate crossed the threshold, part-way through these segments.
        const double inflight_prev = std::max(static_cast<double>(sample.tx_in_flight) - loss.bytes, 0.0);
        const double lost_prev = static_cast<double>(sample.lost) - loss.bytes;
        const double lost_prefix = (loss_thresh * inflight_prev - lost_prev) / (1 - loss_thresh);
        handle_inflight_too_high(inflight_prev + std::max(lost_prefix, 0.0), sample.app_limited);
    }
}

void bbr::handle_inflight_too_high(double tx_in_flight, bool app_limited) {
    prev_probe_too_high_ = true;
    check_probe_loss_ = false;
    if (!app_limited) {
        inflight_longterm_ = std::max(tx_in_flight, target_inflight() * beta);
    }
    if (state_ == state::up) {
        undo_state_ = state::up;
        start_down();
    }
}

// Section 5.5.10.3: after a round with loss, a flow that is not probing slows towards what was delivered.
void bbr::update_congestion_signals(const rate_sample& sample) {
    bw_latest_ = std::max(bw_latest_, sample.rate);
    inflight_latest_ =
        std::max(inflight_latest_, static_cast<double>(sample.delivered - sample.prior_delivered));
    loss_round_start_ = sample.prior_delivered >= loss_round_delivered_;
    if (!loss_round_start_) {
        return;
    }
    loss_round_delivered_ = delivered_;
    const bool probing = state_ == state::startup || state_ == state::refill || state_ == state::up;
    if (std::exchange(is_loss_in_round_, false) && !probing) {
        bw_shortterm_ =
            std::max(bw_latest_, beta * (bw_shortterm_ == infinity ? max_bw_.value() : bw_shortterm_));
        inflight_shortterm_ = std::max(
            inflight_latest_, beta * (inflight_shortterm_ == infinity ? cwnd_ : inflight_shortterm_));
    }
}

}  // namespace aceline::cc
