// Prague (draft-briscoe-iccrg-prague-congestion-control): DCTCP's response for L4S queues. Below a round
// trip of 25 ms it behaves as if that were its round trip, so that its rate does not depend on it.
#pragma once

#include <string_view>

#include "cc/classic_queue_detector.h"
#include "cc/marked_share.h"
#include "cc/window.h"

namespace aceline::cc {

class prague : public window_rules {
public:
    static constexpr std::string_view name = "prague";
    static constexpr bool is_l4s = true;
    static constexpr bool is_scalable = true;
    static constexpr double pacing_gain = 1;

    void configure(const opening& start) {
        searches_ = start.config.prague_search;
        // Only pacing can hold a flow below two segments a round trip.
        least_window_ = start.paced ? 0.25F : 2;
    }
    bool take_classic_alarm() { return detector_.take_alarm(); }

    void observe(congestion_window& window, const ack_event& ack) {
        alpha_.add(ack);
        detector_.on_ack(ack);
        watch_for_burst(window, ack);
        if (ack.ce_bytes != 0) {
            learn_pause(window);
        }
        if (ack.ce_bytes != 0 || ack.recovering || !ack.cwnd_limited) {
            unmarked_rounds_ = 0;
        }
        if (ack.now >= round_end_) {
            begin_round(window, ack);
        }
    }

    void grow(congestion_window& window, const ack_event& /*ack*/, double segments) const {
        // Below two segments the step is bounded, or one unmarked segment would undo many cuts.
        const double step = increase_ / window.segments;
        window.segments += segments * (window.segments < 2 ? std::min(step, window.segments / 4) : step);
    }

    bool may_reduce(const ack_event& ack) const { return ack.may_reduce && ack.now >= next_reduction_; }

    void on_ce(congestion_window& window, const ack_event& ack) {
        // Slow start has doubled the window since the marked packet left.
        marked_window_ = static_cast<float>(window.segments * (window.in_slow_start() ? 0.5 : 1));
        const double cut = std::max(alpha_.value() / 2, detector_.is_classic() ? 1 - classic_beta : 0);
        window.reduce_to(window.segments * (window.in_slow_start() ? 0.5 : 1 - cut), least_window_);
        next_reduction_ = settled() ? ack.now + virtual_rtt : ack.now;
        increase_ = std::min(increase_, 1.0F);
    }

    void on_loss(congestion_window& window) {
        marked_window_ = before_burst_ = 0;
        window.reduce_to(window.segments / 2, std::min(window.segments, congestion_window::least));
        increase_ = std::min(increase_, 1.0F);
    }

private:
    static constexpr duration virtual_rtt = 25ms;
    // In a Classic queue it backs off and grows as CUBIC's Reno-friendly region does (RFC 9438 section 4.3).
    static constexpr double classic_beta = 0.7;
    static constexpr float classic_increase = 0.53F;
    static constexpr duration least_burst = 2ms;
    static constexpr uint8_t settling_rounds = 4;
    static constexpr uint32_t rounds_before_search = 8;
    static constexpr float pause_kept = 63.0F / 64;  // in each marked round
    static constexpr float longest_pause = 256;
    // The queue that one round of searching may add.
    static constexpr duration least_step = 200us;
    static constexpr duration most_step = 4ms;

    bool settled() const { return rounds_since_slow_start_ == settling_rounds; }

    // Beside a Classic flow in a coupled queue, marks pause after each of that flow's reductions. A search in
    // every such pause would take its share, so pauses like the recent ones do not start one. A pause
    // in which the window tripled was of another kind: the path had grown.
    void learn_pause(const congestion_window& window) {
        if (unmarked_rounds_ != 0 && window.segments < 3 * marked_window_) {
            usual_pause_ =
                std::clamp(static_cast<float>(unmarked_rounds_), usual_pause_ * pause_kept, longest_pause);
        }
    }

    // Our own growth adds a segment a round to the queue, so marks that come with a leap in delay are for
    // someone else's burst. The flow gives way as usual. But if the marks end within two rounds and the queue
    // is gone, it takes its window back. A rival that stays keeps the marks coming.
    void watch_for_burst(congestion_window& window, const ack_event& ack) {
        if (ack.rtt == 0s || !searches_ || window.in_slow_start() || detector_.is_classic()) {
            return;
        }
        const duration leap = least_burst + from_seconds(4 * to_seconds(ack.smoothed_rtt) / window.segments);
        if (ack.ce_bytes == 0) {
            if (before_burst_ != 0 && ack.rtt < calm_rtt_ + least_burst / 4) {
                window.reduce_to(std::max<double>(window.segments, std::exchange(before_burst_, 0)));
            }
            if (before_burst_ == 0) {
                calm_rtt_ = ack.rtt;
                calm_at_ = ack.now;
                calm_window_ = static_cast<float>(window.segments);
            }
        } else if (ack.now - calm_at_ > 2 * ack.smoothed_rtt + virtual_rtt) {
            before_burst_ = 0;
        } else if (ack.rtt > calm_rtt_ + leap) {
            before_burst_ = calm_window_;
        }
    }

    void begin_round(const congestion_window& window, const ack_event& ack) {
        alpha_.end_round();
        detector_.end_round(ack.now, from_seconds(to_seconds(ack.smoothed_rtt) / window.segments));
        rounds_since_slow_start_ =
            window.in_slow_start() ? 0 : std::min<uint8_t>(rounds_since_slow_start_ + 1, settling_rounds);
        const duration rtt = std::max<duration>(ack.smoothed_rtt, 1us);
        const duration round = settled() ? std::max(rtt, virtual_rtt) : rtt;
        round_end_ = ack.now + round;

        ++unmarked_rounds_;
        const double ratio = to_seconds(rtt) / to_seconds(round);
        increase_ = detector_.is_classic()
                        ? classic_increase
                        : static_cast<float>(std::max(ratio * ratio, ratio * search_step(window, rtt)));
    }

    // One segment a round would take minutes to fill a long, fast path. A flow at its share is marked about
    // twice a round, so after many rounds without a mark it searches: gently up to the window that was last
    // marked, and faster the further it gets beyond it. Where loss is the signal, it stays with Reno.
    double search_step(const congestion_window& window, duration rtt) const {
        if (unmarked_rounds_ < std::max<double>(rounds_before_search, 2 * usual_pause_) ||
            marked_window_ == 0 || !searches_) {
            return 0;
        }
        const double rate = window.segments / to_seconds(rtt);
        return std::clamp((window.segments - marked_window_) / 8, rate * to_seconds(least_step),
                          rate * to_seconds(most_step));
    }

    instant round_end_{};
    instant next_reduction_{};
    marked_share alpha_{0};
    float increase_ = 1;       // segments for each real round trip
    float marked_window_ = 0;  // 0 unless the last signal was CE
    float usual_pause_ = 0;    // rounds
    uint32_t unmarked_rounds_ = 0;
    uint8_t rounds_since_slow_start_ = 0;
    bool searches_ = true;
    float least_window_ = 2;
    classic_queue_detector detector_;

    // The last ACK without a mark, and the window to return to after a burst, or 0.
    duration calm_rtt_{};
    instant calm_at_{};
    float calm_window_ = 0;
    float before_burst_ = 0;
};

}  // namespace aceline::cc
