#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

#include "cc/event.h"

namespace aceline::cc {

// The state that every window-based control has. Sizes are in segments and keep their fractions.
struct congestion_window {
    static constexpr double least = 2;
    static constexpr float no_threshold = std::numeric_limits<float>::infinity();

    double segments = 0;
    float threshold = no_threshold;
    float segments_per_byte = 0;
    uint16_t mss = 0;
    uint8_t restart_segments = 0;
    bool sce = false;
    bool abe = false;
    bool uses_hystart = false;
    bool paced = true;
    bool shallow_queue = false;

    double segments_in(uint32_t bytes) const { return static_cast<float>(bytes) * segments_per_byte; }
    bool in_slow_start() const { return static_cast<float>(segments) < threshold; }
    // RFC 8511 section 4 keeps the full response for the overshoot of slow start.
    bool backs_off_gently() const { return abe && !in_slow_start(); }

    // Also ends slow start.
    void reduce_to(double fewer, double floor = least) {
        segments = std::max(fewer, floor);
        threshold = static_cast<float>(segments);
    }
};

// A window-based control derives from this, hides the members it differs in, and adds:
//   static constexpr std::string_view name;
//   void grow(congestion_window&, const ack_event&, double segments);  congestion avoidance
//   void on_ce(congestion_window&, const ack_event&);
//   void on_loss(congestion_window&);
// and, to be usable with SCE:
//   void on_sce(congestion_window&, double segments);
struct window_rules {
    static constexpr bool is_l4s = false;
    static constexpr bool wants_dctcp_echo = false;
    static constexpr bool has_abe = false;
    // A scalable control is marked in every round: it grows on what was not marked, and its window is
    // rounded up to whole segments.
    static constexpr bool is_scalable = false;
    // The pacing rate in congestion avoidance, in windows a round trip.
    static constexpr double pacing_gain = 1.2;

    static void configure(const opening& /*start*/) {}
    static bool take_classic_alarm() { return false; }
    // Sees every ACK first.
    static void observe(const congestion_window& /*window*/, const ack_event& /*ack*/) {}
    static bool may_reduce(const ack_event& ack) { return ack.may_reduce; }
    static void on_timeout() {}
    static void on_restart(duration /*idle*/) {}
};

}  // namespace aceline::cc
