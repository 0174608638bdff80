// Tells a link's own random loss from loss that our rate causes. It sums the loss beyond an allowance (a
// CUSUM test), and the sender slows down when the sum is too high. Only loss that goes on after that is taken
// for the link's own, and raises the allowance much. Sizes are in segments.
#pragma once

#include <algorithm>
#include <utility>

#include "cc/limits.h"

namespace aceline::cc {

class loss_watch {
public:
    // The link loses segments without any queue, so that one more loss says nothing.
    bool link_is_lossy() const { return quiet_.lost >= 1.5F; }
    // More was lost than chance explains, for a sender with this much in flight.
    bool in_excess(double in_flight) const {
        return excess_ > (proven_clean_ ? 2 + 0.005 * in_flight : 4 + 0.02 * in_flight + 100 * baseline());
    }
    // After excess loss: a policer's rate, in segments a second. Its bucket was empty while the loss lasted,
    // and also at the end of the last such episode, so the mean over either span is a lower bound.
    double measure_limit(instant now) {
        // The shorter span may be off by a segment, and by one burst's time.
        const double in_run =
            std::max(run_delivered_ - 1, 0.0F) / to_seconds(now - run_began_ + burst_time(false));
        const double since_last =
            since_limit_ / to_seconds(now - std::exchange(limit_at_, now) + burst_time(false));
        since_limit_ = 0;
        return std::max(in_run, since_last);
    }
    void forgive() { excess_ = 0; }

    void on_delivered(double segments) {
        const auto count = static_cast<float>(segments);
        quiet_.add_delivered(count);
        trial_.delivered += on_trial_ ? count : 0;
        run_delivered_ += count;
        since_limit_ += segments;
        excess_ = static_cast<float>(std::max(excess_ - allowance() * segments, 0.0));
    }
    // `provoked`: a queue or a probe of ours may explain it.
    void on_lost(double segments, bool provoked, instant now) {
        const auto count = static_cast<float>(segments);
        if (excess_ == 0) {
            run_began_ = now;
            run_delivered_ = run_lost_ = 0;
        }
        excess_ += count;
        run_lost_ += count;
        quiet_.lost += provoked ? 0 : std::min(count, 1.0F);
        trial_.lost += on_trial_ ? count : 0;
    }

    // The sender is about to slow down for excess loss.
    void note_alarm() { alarm_share_ = run_lost_ / (run_lost_ + run_delivered_); }
    // It has slowed to below what got through.
    void begin_trial() {
        on_trial_ = true;
        trial_ = {};
        excess_ = 0;
    }
    // Loss that a link could have by itself does not end a trial early.
    bool awaits_verdict() const { return on_trial_ && trial_.share() < highest_baseline / 2; }
    // So much is still being lost that a longer trial would tell no more.
    bool trial_has_failed() const {
        return on_trial_ && trial_.lost >= telling_losses && trial_.share() >= highest_unproven;
    }
    // It is about to change its rate. True if slowing down did not stop the loss.
    bool end_trial() {
        if (!std::exchange(on_trial_, false)) {
            return false;
        }
        const bool failed = trial_.lost >= 2 && trial_.share() >= highest_unproven;
        proven_clean_ = trial_.delivered >= 50 && trial_.share() < clean_allowance;
        // One trial may fail only because the sender had not slowed enough. Then the next loses far less.
        const float earlier = proof_.lost != 0 ? proof_.share() : last_trial_;
        if (!failed || trial_.share() < earlier / 3) {
            proof_ = {};
        } else if (earlier > trial_.share() / 3) {
            proof_.lost += trial_.lost;
            proof_.add_delivered(trial_.delivered);
        }
        last_trial_ = failed ? trial_.share() : 0;
        return failed;
    }
    // Trials have shown the link to lose segments at any rate.
    bool is_proven_lossy() const { return proof_.lost != 0; }
    // And that explains the loss for which the sender last slowed down.
    bool alarm_was_false() const { return proof_.share() > alarm_share_ / 3; }
    // The share of segments that the link is known to lose by itself.
    double own_share() const {
        return on_trial_ ? 0 : std::min({quiet_.share(), proof_.share(), highest_baseline});
    }

private:
    struct tally {
        static constexpr float memory = 4000;

        float lost = 0;
        float delivered = 0;

        float share() const { return lost / std::max(lost + delivered, 20.0F); }
        void add_delivered(float count) {
            delivered += count;
            if (delivered > memory) {
                delivered /= 2;
                lost = lost > 0.01F ? lost / 2 : 0;
            }
        }
    };

    static constexpr float telling_losses = 8;
    static constexpr float clean_allowance = 0.002F;
    static constexpr float highest_unproven = 0.005F;
    static constexpr float highest_baseline = 0.2F;

    // What was proven counts only while about as much is still being lost.
    double baseline() const {
        return std::min(quiet_.share() * 2, std::clamp(proof_.share(), highest_unproven, highest_baseline));
    }

    double allowance() const { return proven_clean_ ? clean_allowance : 0.009 + 1.5 * baseline(); }

    tally quiet_;
    tally trial_;
    tally proof_;  // trials that failed alike
    float alarm_share_ = 0;
    float last_trial_ = 0;
    bool proven_clean_ = false;  // the last trial lost next to nothing, so any loss is ours
    float excess_ = 0;
    float run_delivered_ = 0;
    float run_lost_ = 0;
    bool on_trial_ = false;
    instant run_began_{};
    instant limit_at_{};
    double since_limit_ = 0;
};

}  // namespace aceline::cc
