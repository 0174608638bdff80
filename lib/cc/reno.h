// NewReno's window (RFC 5681), with ABE (RFC 8511) and the SCE response (SCE section 7.4).
#pragma once

#include <cmath>
#include <string_view>

#include "cc/window.h"

namespace aceline::cc {

class reno : public window_rules {
public:
    static constexpr std::string_view name = "reno";
    static constexpr bool has_abe = true;

    void observe(const congestion_window& /*window*/, const ack_event& ack) {
        if (ack.sce_bytes != 0) {
            yielding_until_ = ack.now + ack.smoothed_rtt;
        }
    }

    static void grow(congestion_window& window, const ack_event& /*ack*/, double segments) {
        window.segments += segments / window.segments;
    }

    static void on_sce(congestion_window& window, double segments) {
        window.reduce_to(window.segments - segments / std::sqrt(window.segments));
    }

    void on_ce(congestion_window& window, const ack_event& ack) const {
        double kept = window.backs_off_gently() ? 0.8 : 0.5;
        if (window.sce) {
            // SCE section 4: a flow that is already yielding to SCE may answer CE more gently.
            kept = ack.now < yielding_until_ ? 0.875 : 0.75;
        }
        window.reduce_to(window.segments * kept);
    }

    static void on_loss(congestion_window& window) { window.reduce_to(window.segments / 2); }

private:
    instant yielding_until_{};
};

}  // namespace aceline::cc
