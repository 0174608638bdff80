// `auto`, the control for a proxy's legs. While our own shaper is the bottleneck, it sends whenever the
// shaper has room, with no slow start. Once delay, marks or loss show a bottleneck further on, it paces at a
// measured rate and probes for more, as BBR does. Loss slows it only if a queue came with it, or if there is
// more than the link loses anyway. docs/congestion.md has the reasons.
#pragma once

#include <string_view>

#include "cc/event.h"
#include "cc/limits.h"
#include "cc/model/ack_aggregation.h"
#include "cc/model/fair_cap.h"
#include "cc/model/loss_watch.h"
#include "cc/model/max_rate.h"
#include "cc/model/queue_watch.h"

namespace aceline::cc {

class automatic {
public:
    static constexpr std::string_view name = "auto";
    static constexpr traits about{.samples_rate = true, .follows_shaper = true, .starts_on_demand = true};

    explicit automatic(const opening& start);

    uint32_t cwnd() const { return static_cast<uint32_t>(std::min(cwnd_ + own_queued_, largest_cwnd)); }
    uint32_t ssthresh() const { return phase_ == phase::startup ? no_ssthresh : cwnd(); }
    pace pace_for(const send_event& next) const;

    reaction on_ack(const ack_event& ack);
    void on_loss(const loss_event& loss);
    void on_shaping(const shaping& port);
    static void on_recovery(instant /*now*/) {}
    void on_timeout(instant now, bool repeated);
    static void on_restart(duration /*idle*/, duration /*rto*/) {}
    void set_mss(uint32_t mss) { mss_ = mss; }
    void undo(const automatic& before);

private:
    enum class phase : uint8_t {
        shaped,   // our own shaper sets the rate
        startup,  // the rate doubles each round
        drain,    // below the rate, until our queue is gone
        cruise,   // at the rate
        probe,    // above it, for one round
        settle,   // the round in which the probe's ACKs come
        correct,  // after excess loss: slowly for a round, while ACKs show what got through
        measure,  // with half a BDP in flight, to see the round trip without our queue
    };

    double rate() const;
    double bdp() const;
    double target_cwnd() const;
    double pacing_rate(double in_flight) const;
    bool has_long_queue() const;
    bool own_queue_signals() const;

    void lower_rate(double measured);
    void enter(phase next);
    void begin_drain(double measured_rate);
    void begin_cruise(uint8_t rounds);
    uint8_t cruise_rounds() const;
    void follow_queue(const ack_event& ack);
    bool ends_round(const ack_event& ack) const;
    void end_round(const ack_event& ack);
    void end_startup_round(const ack_event& ack);
    void end_probe();
    void measure_floor(const ack_event& ack);
    bool answer_marks(const ack_event& ack);
    void yield(double in_flight, double kept, instant now);
    void correct_overshoot();
    void end_correction(const ack_event& ack);
    void end_failed_trial();

    max_rate max_rate_;
    queue_watch queue_;
    loss_watch losses_;
    fair_cap cap_;
    ack_aggregation aggregation_;

    double cwnd_;
    double startup_rate_;  // the pacing rate, which in start-up only rises
    float shaper_rate_ = 0;
    float own_queued_ = 0;  // what waits in our own port is not in the network, and is added to the window
    uint32_t mss_;
    uint32_t initial_window_;

    instant now_;
    instant round_began_;
    instant next_measure_{};  // or, while measuring, when that may end
    uint64_t delivered_ = 0;
    uint64_t round_delivered_ = 0;   // delivered_ when the round began
    uint64_t lowered_at_ = 0;        // delivered_ when the rate was last lowered; older samples are stale
    uint64_t signal_delivered_ = 0;  // segments sent before this much was delivered bring no new signal
    float round_rate_ = 0;           // the highest sample of this round
    float last_round_rate_ = 0;
    float rate_to_beat_ = 0;    // for start-up and probes
    float overshoot_rate_ = 1;  // what got through when we last overshot
    float probe_step_ = 0;
    float recent_bytes_ = 0;   // delivered in about the last round
    float recent_marked_ = 0;  // and marked

    phase phase_ = phase::startup;
    uint8_t rounds_left_ = 0;
    uint8_t spread_;                // added to each cruise, so that flows do not probe in step
    bool held_by_shaper_ = false;   // in this round
    bool queue_is_shared_ = false;  // draining did not remove it
    bool capped_for_lone_loss_ = false;
    bool overshot_ = false;  // the path drops what exceeds its rate, without a queue first
};

}  // namespace aceline::cc
