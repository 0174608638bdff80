// Prague (draft-briscoe-iccrg-prague-congestion-control): DCTCP's response for L4S queues. Below a round
// trip of 25 ms it behaves as if that were its round trip, so that its rate does not depend on it.
#pragma once

#include <string_view>

#include "cc/marked_share.h"
#include "cc/window.h"

namespace aceline::cc {

class prague : public window_rules {
public:
    static constexpr std::string_view name = "prague";
    static constexpr bool is_l4s = true;
    static constexpr bool is_scalable = true;
    static constexpr double pacing_gain = 1;

    void observe(const congestion_window& window, const ack_event& ack) {
        alpha_.add(ack);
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
        window.segments += increase_ * segments / window.segments;
    }

    bool may_reduce(const ack_event& ack) const { return ack.may_reduce && ack.now >= next_reduction_; }

    void on_ce(congestion_window& window, const ack_event& ack) {
        // Slow start has doubled the window since the marked packet left.
        marked_window_ = static_cast<float>(window.segments * (window.in_slow_start() ? 0.5 : 1));
        window.reduce_to(window.segments * (window.in_slow_start() ? 0.5 : 1 - alpha_.value() / 2));
        next_reduction_ = settled() ? ack.now + virtual_rtt : ack.now;
        increase_ = std::min(increase_, 1.0F);
    }

    void on_loss(congestion_window& window) {
        marked_window_ = 0;
        window.reduce_to(window.segments / 2);
        increase_ = std::min(increase_, 1.0F);
    }

private:
    static constexpr duration virtual_rtt = 25ms;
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

    void begin_round(const congestion_window& window, const ack_event& ack) {
        alpha_.end_round();
        rounds_since_slow_start_ =
            window.in_slow_start() ? 0 : std::min<uint8_t>(rounds_since_slow_start_ + 1, settling_rounds);
        const duration rtt = std::max<duration>(ack.smoothed_rtt, 1us);
        const duration round = settled() ? std::max(rtt, virtual_rtt) : rtt;
        round_end_ = ack.now + round;

        ++unmarked_rounds_;
        const double ratio = to_seconds(rtt) / to_seconds(round);
        increase_ = static_cast<float>(std::max(ratio * ratio, ratio * search_step(window, rtt)));
    }

    // One segment a round would take minutes to fill a long, fast path. A flow at its share is marked about
    // twice a round, so after many rounds without a mark it searches: gently up to the window that was last
    // marked, and faster the further it gets beyond it. Where loss is the signal, it stays with Reno.
    double search_step(const congestion_window& window, duration rtt) const {
        if (unmarked_rounds_ < std::max<double>(rounds_before_search, 2 * usual_pause_) ||
            marked_window_ == 0) {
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
};

}  // namespace aceline::cc
