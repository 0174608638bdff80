#include "cc/bbr.h"

namespace aceline::cc {
namespace {

constexpr double startup_pacing_gain = 2.77;
constexpr double pacing_margin = 0.99;
constexpr duration min_rtt_filter_length = 10s;
constexpr duration probe_rtt_duration = 200ms;
constexpr uint32_t startup_full_loss_count = 6;

}  // namespace

bbr::bbr(const opening& start)
    : min_rtt_(start.rtt),
      min_rtt_stamp_(start.now),
      cwnd_(static_cast<double>(std::max(start.segments, 1U)) * start.mss),
      initial_cwnd_(cwnd()),
      mss_(start.mss),
      now_(start.now),
      random_(start.seed) {
    const double nominal_bw = cwnd_ / to_seconds(start.rtt != 0s ? start.rtt : 1ms);
    pacing_rate_ = (start.resumed ? 1 : startup_pacing_gain) * nominal_bw;
    if (start.resumed) {
        max_bw_.reset_to(nominal_bw);
        full_bw_reached_ = true;
        start_refill();
    }
}

// Section 5.2.3.
reaction bbr::on_ack(const ack_event& given) {
    ack_event ack = given;
    now_ = ack.now;
    if (std::exchange(in_recovery_, ack.recovering || ack.after_timeout) && !in_recovery_) {
        cwnd_ = std::max(cwnd_, prior_cwnd_);
    }
    const bool answers_ce = ack.ce_packets != 0 && ack.may_reduce;
    if (answers_ce) {
        note_loss();
        full_bw_reached_ = true;
        if (check_probe_loss_) {
            handle_inflight_too_high(ack.in_flight + ack.delivered_bytes, ack.sample.app_limited);
        }
    }
    if (!ack.sample.taken()) {
        return {answers_ce};
    }
    rate_sample& sample = ack.sample;
    sample.app_limited = sample.app_limited || sample.prior_delivered < app_limited_until_;
    delivered_ = sample.delivered;
    update_round(sample);
    max_bw_.add(sample.rate, sample.app_limited);
    update_congestion_signals(sample);
    aggregation_.on_ack(ack, bw(), cwnd_);
    check_full_bw_reached(sample);
    check_startup_done(ack);
    update_probe_bw(ack);
    update_min_rtt(ack);
    if (loss_round_start_) {
        bw_latest_ = sample.rate;
        inflight_latest_ = static_cast<double>(sample.delivered - sample.prior_delivered);
        loss_events_in_round_ = 0;
    }
    set_pacing_rate(pacing_gain());
    set_cwnd(ack);
    return {answers_ce};
}

// Section 5.5.1.
void bbr::update_round(const rate_sample& sample) {
    round_start_ = sample.prior_delivered >= next_round_delivered_;
    if (round_start_) {
        start_round();
        ++rounds_in_phase_;
        aggregation_.on_round(!full_bw_reached_);
    }
}

void bbr::reset_full_bw(double baseline) {
    full_bw_ = baseline;
    full_bw_count_ = 0;
    full_bw_now_ = false;
}

// Section 5.3.1.2: three rounds in which the rate has not grown by a quarter.
void bbr::check_full_bw_reached(const rate_sample& sample) {
    if (full_bw_now_ || !round_start_ || sample.app_limited) {
        return;
    }
    if (sample.rate >= full_bw_ * 1.25) {
        reset_full_bw(sample.rate);
    } else if (++full_bw_count_ >= 3) {
        full_bw_now_ = full_bw_reached_ = true;
    }
}

// Sections 5.3.1.3 and 5.3.2.
void bbr::check_startup_done(const ack_event& ack) {
    if (!full_bw_reached_ && loss_round_start_ && in_recovery_ &&
        (loss_events_in_round_ >= startup_full_loss_count || !ack.has_sack) &&
        is_inflight_too_high(ack.sample, ack.has_sack)) {
        undo_state_ = state::startup;
        full_bw_reached_ = true;
        inflight_longterm_ = std::max(bdp(bw()), inflight_latest_);
    }
    if (state_ == state::startup && full_bw_reached_) {
        state_ = state::drain;
        rounds_in_phase_ = 0;
    }
    if (state_ == state::drain && (ack.in_flight <= quantized(bdp(bw())) || rounds_in_phase_ > 3)) {
        start_down();
    }
}

// Section 5.3.4.3.
void bbr::update_min_rtt(const ack_event& ack) {
    const bool expired = ack.now > min_rtt_stamp_ + min_rtt_filter_length;
    if (expired) {
        probe_rtt_cwnd_ = bdp(bw()) / 2;
    }
    if (ack.rtt > 0s && (ack.rtt < min_rtt_ || min_rtt_ == 0s || expired)) {
        min_rtt_ = ack.rtt;
        min_rtt_stamp_ = ack.now;
    }
    if (state_ != state::probe_rtt && expired && !idle_restart_) {
        save_cwnd();
        state_ = state::probe_rtt;
        probe_rtt_done_at_ = never;
        is_bw_probe_stopping_ = true;
        start_round();
    }
    if (state_ == state::probe_rtt) {
        handle_probe_rtt(ack);
    }
    idle_restart_ = false;
}

void bbr::handle_probe_rtt(const ack_event& ack) {
    app_limited_until_ = delivered_ + ack.in_flight;
    if (probe_rtt_done_at_ == never) {
        if (ack.in_flight <= probe_rtt_cwnd()) {
            probe_rtt_done_at_ = ack.now + probe_rtt_duration;
            probe_rtt_round_done_ = false;
            start_round();
        }
        return;
    }
    probe_rtt_round_done_ = probe_rtt_round_done_ || round_start_;
    if (!probe_rtt_round_done_ || ack.now <= probe_rtt_done_at_) {
        return;
    }
    min_rtt_stamp_ = ack.now;
    cwnd_ = std::max(cwnd_, prior_cwnd_);
    bw_shortterm_ = inflight_shortterm_ = infinity;
    if (full_bw_reached_) {
        start_down();
    }
    state_ = full_bw_reached_ ? state::cruise : state::startup;
}

double bbr::probe_rtt_cwnd() const {
    return std::max(std::min(bdp(bw()) / 2, probe_rtt_cwnd_), min_pipe_cwnd());
}

// Section 5.6.1.
double bbr::pacing_gain() const {
    switch (state_) {
        case state::startup:
            return startup_pacing_gain;
        case state::drain:
            return 0.5;
        case state::down:
            return 0.9;
        case state::up:
            return 1.25;
        default:
            return 1;
    }
}

// Section 5.6.2.
void bbr::set_pacing_rate(double gain) {
    const double rate = gain * bw() * pacing_margin;
    if (rate > 0 && (full_bw_reached_ || rate > pacing_rate_)) {
        pacing_rate_ = rate;
    }
}

// Section 5.6.3.
double bbr::send_quantum() const {
    return std::max(std::min(pacing_rate_ * to_seconds(burst_time(false)), 65536.0), 2.0 * mss_);
}

// Section 5.6.4.2.
double bbr::quantized(double inflight) const {
    return std::max({inflight, 3 * send_quantum(), min_pipe_cwnd()}) + (state_ == state::up ? 2 * mss_ : 0);
}

// Sections 5.6.4.5 to 5.6.4.7.
void bbr::set_cwnd(const ack_event& ack) {
    const double gain = state_ == state::up ? 2.25 : 2;
    const double max_inflight = quantized(gain * bdp(bw()) + aggregation_.extra_acked());
    if (full_bw_reached_) {
        cwnd_ = std::min(cwnd_ + ack.delivered_bytes, max_inflight);
    } else if (cwnd_ < max_inflight || delivered_ < initial_cwnd_) {
        cwnd_ += ack.delivered_bytes;
    }
    double cap = inflight_shortterm_;
    if (state_ == state::cruise || state_ == state::probe_rtt) {
        cap = std::min(cap, inflight_with_headroom());
    } else if (in_probe_bw()) {
        cap = std::min(cap, inflight_longterm_);
    }
    if (state_ == state::probe_rtt) {
        cap = std::min(cap, probe_rtt_cwnd());
    }
    cwnd_ = std::clamp(std::min(cwnd_, cap), min_pipe_cwnd(), largest_cwnd);
}

// Section 5.6.4.4.
void bbr::save_cwnd() {
    prior_cwnd_ = !in_recovery_ && state_ != state::probe_rtt ? cwnd_ : std::max(prior_cwnd_, cwnd_);
}

void bbr::on_recovery(instant /*now*/) {
    save_cwnd();
    if (!std::exchange(in_recovery_, true)) {
        undo_state_ = state::cruise;
    }
}

void bbr::on_timeout(instant now, bool /*repeated*/) {
    on_recovery(now);
    note_loss();
    cwnd_ = mss_;
}

// Section 5.4.1.
void bbr::on_restart(duration /*idle*/, duration /*rto*/) {
    idle_restart_ = true;
    if (in_probe_bw()) {
        set_pacing_rate(1);
    }
}

// Section 5.5.11.2.
void bbr::undo(const bbr& before) {
    cwnd_ = std::max(cwnd_, before.cwnd_);
    is_loss_in_round_ = false;
    loss_events_in_round_ = 0;
    reset_full_bw();
    bw_shortterm_ = std::max(bw_shortterm_, before.bw_shortterm_);
    inflight_shortterm_ = std::max(inflight_shortterm_, before.inflight_shortterm_);
    inflight_longterm_ = std::max(inflight_longterm_, before.inflight_longterm_);
    if (undo_state_ == state::startup) {
        full_bw_reached_ = false;
        state_ = state_ == state::probe_rtt ? state_ : state::startup;
    } else if (undo_state_ == state::up && state_ != state::up && state_ != state::probe_rtt) {
        start_refill();
    }
    undo_state_ = state::cruise;
}

}  // namespace aceline::cc
