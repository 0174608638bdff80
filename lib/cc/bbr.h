// BBRv3 (draft-ietf-ccwg-bbr-07), with the draft's names. bbr.cc has the model, Startup, Drain and ProbeRTT;
// bbr_probe.cc has ProbeBW and the answer to loss. The draft leaves ECN open: here CE counts as loss.
#pragma once

#include <limits>
#include <string_view>

#include "base/random.h"
#include "cc/event.h"
#include "cc/limits.h"
#include "cc/model/ack_aggregation.h"
#include "cc/model/max_rate.h"

namespace aceline::cc {

class bbr {
public:
    static constexpr std::string_view name = "bbr";
    static constexpr traits about{.samples_rate = true};

    explicit bbr(const opening& start);

    uint32_t cwnd() const { return static_cast<uint32_t>(cwnd_); }
    uint32_t ssthresh() const { return full_bw_reached_ ? cwnd() : no_ssthresh; }
    pace pace_for(const send_event& /*next*/) const { return {pacing_rate_, send_quantum()}; }

    reaction on_ack(const ack_event& given);
    void on_loss(const loss_event& loss);
    void on_recovery(instant now);
    void on_timeout(instant now, bool repeated);
    void on_restart(duration idle, duration rto);
    void set_mss(uint32_t mss) { mss_ = mss; }
    void undo(const bbr& before);

private:
    enum class state : uint8_t { startup, drain, down, cruise, refill, up, probe_rtt };

    static constexpr double infinity = std::numeric_limits<double>::infinity();
    static constexpr double beta = 0.7;
    static constexpr double loss_thresh = 0.02;

    // bbr.cc
    double bw() const { return std::min(max_bw_.value(), bw_shortterm_); }
    double bdp(double rate) const { return rate * to_seconds(min_rtt_); }
    double min_pipe_cwnd() const { return 4.0 * mss_; }
    double send_quantum() const;
    double quantized(double inflight) const;
    double pacing_gain() const;
    double probe_rtt_cwnd() const;
    void start_round() { next_round_delivered_ = delivered_; }
    void update_round(const rate_sample& sample);
    void reset_full_bw(double baseline = 0);
    void check_full_bw_reached(const rate_sample& sample);
    void check_startup_done(const ack_event& ack);
    void update_min_rtt(const ack_event& ack);
    void handle_probe_rtt(const ack_event& ack);
    void set_pacing_rate(double gain);
    void set_cwnd(const ack_event& ack);
    void save_cwnd();

    // bbr_probe.cc
    bool in_probe_bw() const { return state_ >= state::down && state_ <= state::up; }
    double target_inflight() const { return std::min(bdp(bw()), cwnd_); }
    double inflight_with_headroom() const;
    static bool is_inflight_too_high(const rate_sample& sample, bool has_sack);
    void start_down();
    void start_refill();
    void raise_inflight_longterm_slope();
    void probe_inflight_longterm_upward(const ack_event& ack);
    bool adapt_long_term_model(const ack_event& ack);
    bool is_time_to_go_down(const ack_event& ack);
    void update_probe_bw(const ack_event& ack);
    void note_loss();
    void handle_inflight_too_high(double tx_in_flight, bool app_limited);
    void update_congestion_signals(const rate_sample& sample);

    // The model.
    max_rate max_bw_;
    ack_aggregation aggregation_;
    duration min_rtt_;  // zero until known
    instant min_rtt_stamp_;
    double bw_shortterm_ = infinity;
    double inflight_shortterm_ = infinity;
    double inflight_longterm_ = infinity;
    double bw_latest_ = 0;
    double inflight_latest_ = 0;

    // What it decides.
    double cwnd_;
    double prior_cwnd_ = 0;
    double pacing_rate_ = 0;
    uint32_t initial_cwnd_;
    uint32_t mss_;

    // Rounds.
    instant now_;
    uint64_t delivered_ = 0;
    uint64_t next_round_delivered_ = 0;
    uint64_t loss_round_delivered_ = 0;
    uint32_t rounds_in_phase_ = 0;  // since Drain or ProbeBW_DOWN began
    uint32_t loss_events_in_round_ = 0;

    // Startup and ProbeBW.
    double full_bw_ = 0;
    instant probe_due_{};
    double probe_up_acked_per_inc_ = infinity;
    double bw_probe_up_acked_ = 0;
    random_source random_;

    // ProbeRTT.
    instant probe_rtt_done_at_ = never;
    double probe_rtt_cwnd_ = infinity;
    uint64_t app_limited_until_ = 0;

    state state_ = state::startup;
    state undo_state_ = state::cruise;  // Startup or ProbeBW_UP, if loss ended that state
    uint8_t full_bw_count_ = 0;
    uint8_t bw_probe_up_rounds_ = 0;
    bool round_start_ = false;
    bool loss_round_start_ = false;
    bool is_loss_in_round_ = false;
    bool in_recovery_ = false;
    bool full_bw_now_ = false;
    bool full_bw_reached_ = false;
    bool check_probe_loss_ = false;
    bool prev_probe_too_high_ = false;
    bool prev_probe_precautionary_ = false;
    bool is_bw_probe_stopping_ = false;
    bool probe_rtt_round_done_ = false;
    bool idle_restart_ = false;
};

}  // namespace aceline::cc
