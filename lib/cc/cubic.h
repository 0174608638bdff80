// CUBIC (RFC 9438), with ABE (RFC 8511) and the SCE response (SCE section 7.4).
#pragma once

#include <cmath>
#include <string_view>

#include "cc/window.h"

namespace aceline::cc {

class cubic : public window_rules {
public:
    static constexpr std::string_view name = "cubic";
    static constexpr bool has_abe = true;

    // Section 5.8: the curve's clock stands while the window is not in use.
    void observe(const congestion_window& /*window*/, const ack_event& ack) {
        if (ack.cwnd_limited) {
            past_plateau_ += to_seconds(ack.now - last_ack_);
        }
        last_ack_ = ack.now;
    }
    void on_restart(duration idle) { past_plateau_ -= to_seconds(idle); }

    void grow(congestion_window& window, const ack_event& ack, double segments) {
        if (!in_epoch()) {
            begin_epoch(window);
        }
        const double share = segments / window.segments;
        reno_window_ += share * (reno_window_ < before_reduction_ ? reno_increase_ : 1);
        if (curve(past_plateau_) < reno_window_) {
            window.segments = std::max(window.segments, reno_window_);  // section 4.3
        } else {
            const double ahead = curve(past_plateau_ + to_seconds(ack.smoothed_rtt)) - window.segments;
            window.segments += share * std::clamp(ahead, 0.0, window.segments / 2);
        }
    }

    // The new window is the plateau, so growth is Reno's for as long as SCE keeps coming.
    void on_sce(congestion_window& window, double segments) {
        window.reduce_to(window.segments - segments / std::sqrt(window.segments));
        on_timeout();
    }

    void on_ce(congestion_window& window, const ack_event& /*ack*/) {
        reduce(window, window.backs_off_gently() ? abe_beta : beta);
    }
    void on_loss(congestion_window& window) { reduce(window, beta); }
    // Section 4.8: the next curve starts on its plateau.
    void on_timeout() {
        plateau_ = 0;
        reno_window_ = 0;
    }

private:
    static constexpr double c = 0.4;
    static constexpr double beta = 0.7;
    static constexpr double abe_beta = 0.85;

    bool in_epoch() const { return reno_window_ != 0; }
    double curve(double seconds) const { return plateau_ + c * seconds * seconds * seconds; }

    void begin_epoch(const congestion_window& window) {
        reno_window_ = window.segments;
        past_plateau_ = plateau_ > window.segments ? -std::cbrt((plateau_ - window.segments) / c) : 0;
        plateau_ = std::max(plateau_, window.segments);
    }

    void reduce(congestion_window& window, double kept) {
        // Section 4.7: a flow that is losing ground gives way faster.
        plateau_ = window.segments < plateau_ ? window.segments * (1 + kept) / 2 : window.segments;
        before_reduction_ = static_cast<float>(window.segments);
        reno_increase_ = static_cast<float>(3 * (1 - kept) / (1 + kept));
        reno_window_ = 0;
        window.reduce_to(window.segments * kept);
    }

    instant last_ack_{};
    double past_plateau_ = 0;     // t - K
    double plateau_ = 0;          // W_max
    double reno_window_ = 0;      // W_est
    float before_reduction_ = 0;  // cwnd_prior
    float reno_increase_ = 1;     // alpha_cubic
};

}  // namespace aceline::cc
