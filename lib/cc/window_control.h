// Makes a whole control of a set of window rules (window.h) by adding what they all share: slow start, the
// restart after idleness, and a pacing rate that follows from the window.
#pragma once

#include <cmath>
#include <string_view>

#include "cc/hystart.h"
#include "cc/limits.h"

namespace aceline::cc {

template <class Rules>
class window_control {
    static constexpr bool answers_sce =
        requires(Rules any, congestion_window window) { any.on_sce(window, 1.0); };

public:
    static constexpr std::string_view name = Rules::name;
    static constexpr traits about{.is_l4s = Rules::is_l4s,
                                  .wants_dctcp_echo = Rules::wants_dctcp_echo,
                                  .is_scalable = Rules::is_scalable,
                                  .has_abe = Rules::has_abe,
                                  .has_sce = answers_sce,
                                  .follows_shaper = Rules::is_l4s};

    explicit window_control(const opening& start)
        : window_{.segments = static_cast<double>(std::max(start.segments, 1U)),
                  .restart_segments = start.config.initial_window,
                  .sce = start.gets_sce,
                  .abe = start.config.abe,
                  .uses_hystart = start.config.hystart,
                  .paced = start.paced,
                  .shallow_queue = start.shallow_queue || Rules::is_scalable} {
        set_mss(start.mss);
        rules_.configure(start);
        if (start.resumed) {
            window_.reduce_to(window_.segments);
        }
    }

    uint32_t cwnd() const {
        constexpr double margin = 0.25;  // bytes: whole segments stay whole despite rounding errors
        const auto bytes =
            static_cast<uint32_t>(std::max(window_.segments, is_sparse() ? 2.0 : 1.0) * window_.mss + margin);
        return Rules::is_scalable ? (bytes + window_.mss - 1) / window_.mss * window_.mss : bytes;
    }

    uint32_t ssthresh() const {
        if (window_.threshold == congestion_window::no_threshold) {
            return no_ssthresh;
        }
        return static_cast<uint32_t>(std::min(double{window_.threshold} * window_.mss, largest_cwnd));
    }

    pace pace_for(const send_event& next) const {
        // The initial window goes at once: pacing it would only delay short answers. But an L4S queue would
        // mark such a burst, and end slow start in its first round.
        if (next.first_flight && !Rules::is_l4s) {
            return {};
        }
        const double gain = window_.segments < window_.threshold / 2 ? slow_start_gain : Rules::pacing_gain;
        // Rounding the window up must not raise the rate.
        const double sent =
            is_sparse() ? 0 : static_cast<double>(next.in_flight) - (Rules::is_scalable ? window_.mss : 0);
        const double rate =
            gain * std::max(window_.segments * window_.mss, sent) / to_seconds(next.smoothed_rtt);
        return {rate, rate * to_seconds(burst_time(window_.shallow_queue))};
    }

    reaction on_ack(const ack_event& ack) {
        rules_.observe(window_, ack);
        return {.answered_ce = respond(ack), .found_classic_queue = rules_.take_classic_alarm()};
    }

    // Our own shaper's queue is bounded by the sender; the rules answer its marks like any others.
    static void on_shaping(const shaping& /*port*/) {}

    void on_recovery(instant /*now*/) { rules_.on_loss(window_); }

    void on_timeout(instant now, bool repeated) {
        if (!repeated) {
            on_recovery(now);
        }
        rules_.on_timeout();
        window_.segments = 1;
    }

    // RFC 2861 section 3: the window halves for each timeout's worth of silence.
    void on_restart(duration idle, duration rto) {
        rules_.on_restart(idle);
        if (idle > rto && window_.segments > window_.restart_segments) {
            window_.threshold = std::max(window_.threshold, static_cast<float>(window_.segments * 0.75));
            const double halvings = std::floor(to_seconds(idle) / to_seconds(rto));
            window_.segments =
                std::max<double>(window_.segments * std::exp2(-halvings), window_.restart_segments);
        }
    }

    void set_mss(uint32_t mss) {
        window_.mss = static_cast<uint16_t>(mss);
        window_.segments_per_byte = 1 / static_cast<float>(mss);
        keep_in_range();
    }

    void undo(const window_control& before) { *this = before; }

private:
    static constexpr double slow_start_gain = 2;
    static constexpr double unpaced_growth_limit = 8;  // L of RFC 9406 section 4.3

    // Below two segments, the window is kept only by the pacing rate (RFC 9331 section 4.3, item 6).
    bool is_sparse() const { return Rules::is_l4s && window_.segments < 2 && !window_.in_slow_start(); }

    // True if it answered CE.
    bool respond(const ack_event& ack) {
        if (ack.recovering) {
            return false;
        }
        uint32_t unmarked = ack.delivered_bytes;
        if ((ack.ce_packets | ack.ce_bytes) != 0) {
            if (rules_.may_reduce(ack)) {
                rules_.on_ce(window_, ack);
                return true;
            }
            if (!Rules::is_scalable) {
                return false;  // RFC 3168 section 6.1.2
            }
            unmarked -= std::min(unmarked, ack.ce_bytes);
        }
        if constexpr (answers_sce) {
            if (ack.sce_bytes != 0 && window_.sce) {
                rules_.on_sce(window_, window_.segments_in(ack.sce_bytes));
                unmarked -= std::min(unmarked, ack.sce_bytes);
            }
        }
        grow(ack, ack.cwnd_limited ? window_.segments_in(unmarked) : 0);
        return false;
    }

    void grow(const ack_event& ack, double segments) {
        if (window_.in_slow_start()) [[unlikely]] {
            segments = slow_start(ack, segments);
        }
        if (segments > 0) {
            rules_.grow(window_, ack, segments);
        }
        keep_in_range();
    }

    // Returns the segments left over for congestion avoidance.
    double slow_start(const ack_event& ack, double segments) {
        double growth = window_.paced ? segments : std::min(segments, unpaced_growth_limit);
        if (window_.uses_hystart && window_.threshold == congestion_window::no_threshold) {
            growth *= hystart_.on_ack(window_, ack);
        }
        const double used = std::clamp(window_.threshold - window_.segments, 0.0, growth);
        window_.segments += used;
        return growth - used;
    }

    void keep_in_range() {
        if (window_.segments * window_.mss > largest_cwnd) [[unlikely]] {
            window_.segments = largest_cwnd / window_.mss;
        }
    }

    congestion_window window_;
    Rules rules_;
    hystart hystart_;
};

}  // namespace aceline::cc
