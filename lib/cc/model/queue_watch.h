// What round-trip times say of the queue beyond our own port, and the rate at which that queue is served.
// Times are in seconds.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "cc/event.h"

namespace aceline::cc {

class queue_watch {
public:
    // The handshake's small packets understate a slow link's round trip, so the first sample replaces this.
    explicit queue_watch(duration handshake)
        : handshake_(static_cast<float>(handshake != 0s ? to_seconds(handshake) : 0.1)),
          floor_(handshake_),
          recent_(floor_),
          last_raw_(handshake != 0s ? floor_ : 0) {}

    // The round trip without any queue of our making.
    double floor() const { return floor_; }
    // The least ever seen. It is below floor() when other flows keep a queue, or the route has changed.
    double least() const { return std::min(least_, floor_); }
    double rtt() const { return recent_; }
    double delay() const { return std::max(recent_ - floor_ - own_wait(), 0.0); }
    // Less delay than this may be noise.
    double noise() const { return std::max<double>(least_noise + jitter_, 1.25 * spread_); }
    bool has_queue() const { return delay() > noise(); }
    // Enough to explain a loss or a mark. An AQM's short queue swings, which itself passes for noise.
    bool may_have_queue() const { return delay() > std::max<double>(least_noise + jitter_, noise() / 3); }
    // `gap` is the time between our segments. Every ACK of a slow flow may be delayed by nearly that much.
    bool had_queue_all_round(double gap) const {
        return round_min_ - floor_ - own_wait() > std::max(noise(), gap) && round_min_ != none;
    }
    // How long our frames have lately waited in our own port.
    double own_wait() const { return std::max(own_wait_, last_own_wait_); }
    // When a sample last showed the path as empty as it ever was.
    instant last_empty() const { return last_empty_; }

    void on_own_wait(duration wait) { own_wait_ = std::max(own_wait_, static_cast<float>(to_seconds(wait))); }

    void on_ack(const ack_event& ack) {
        if (const auto sample = static_cast<float>(to_seconds(ack.rtt)); sample > 0 && !is_early(sample)) {
            add(sample, ack.now);
        }
        if (delay() <= noise() / 2) {
            older_ = newer_ = {ack.now, ack.sample.delivered};
        }
    }
    void on_round(const ack_event& ack) {
        // A queue's own swings come and go. What spreads the samples of every round is jitter.
        if (const float range = round_max_ - round_min_ + tiny; range >= 0) {
            spread_ += range < spread_ ? (range - spread_) / 2
                                       : std::min(range - spread_, 2 * static_cast<float>(noise())) / 6;
        }
        round_min_ = none;
        round_max_ = 0;
        rounds_ = std::min<uint8_t>(rounds_ + 1, first_rounds);
        last_own_wait_ = std::exchange(own_wait_, 0);
        older_ = std::exchange(newer_, {ack.now, ack.sample.delivered});
    }

    // While a queue stands, ACKs come at exactly the rate that the bottleneck gives us. This is that rate
    // since the queue formed, over two rounds at most; or 0 if fewer than `least_bytes` would bear it out.
    double service_rate(const ack_event& ack, double least_bytes) const {
        const auto bytes = static_cast<double>(ack.sample.delivered - older_.delivered);
        const double elapsed = to_seconds(ack.now - older_.at);
        return bytes >= least_bytes && elapsed > noise() ? bytes / elapsed : 0;
    }

    // Between these two calls the sender holds back, and the least sample becomes the floor.
    void begin_measuring() { measured_ = none; }
    void end_measuring() { floor_ = measured_ != none ? measured_ : floor_; }

private:
    struct mark {
        instant at;
        uint64_t delivered = 0;
    };

    static constexpr float none = std::numeric_limits<float>::infinity();
    static constexpr uint8_t confirming_samples = 8;
    static constexpr uint8_t steady_run = 4;
    static constexpr uint8_t first_rounds = 3;
    static constexpr float tiny = 1e-9F;           // keeps averages clear of slow subnormal numbers
    static constexpr double least_noise = 0.0025;  // half of CoDel's target

    // A lone sample far below those before it is of a packet that overtook others. Frequent ones are the
    // ACKs that were not delayed, and at first the queue of the initial window may just have ended.
    bool is_early(float sample) {
        const bool leap = sample < 0.75F * (rounds_ < first_rounds ? std::min(last_raw_, floor_) : last_raw_);
        const bool early = leap && steady_samples_ == steady_run;
        steady_samples_ = leap ? uint8_t{0} : std::min<uint8_t>(steady_samples_ + 1, steady_run);
        last_raw_ = early ? last_raw_ : sample;
        return early;
    }

    // A low sample is believed at once and a high one slowly: delayed ACKs and jitter only ever add.
    void add(float sample, instant now) {
        if (least_ == none) {
            floor_ = recent_ = previous_ = sample;
        }
        // A packet that overtook others says nothing of the path that they take, so a lower floor must be
        // seen many times in a row. But the first sample may have waited behind the whole initial window.
        if (sample >= floor_ || (rounds_ < first_rounds && sample >= handshake_)) {
            floor_ = std::min(floor_, sample);
            low_samples_ = 0;
        } else {
            highest_low_ = low_samples_++ == 0 ? sample : std::max(highest_low_, sample);
            if (low_samples_ == confirming_samples) {
                floor_ = highest_low_;
                low_samples_ = 0;
            }
            sample = floor_;
        }
        if (rounds_ < first_rounds) {
            // Until rounds have shown the spread: only jitter makes the RTT fall faster than time passes.
            // The end of the initial window may be followed at once by a segment that met a shorter queue.
            const auto elapsed = static_cast<float>(to_seconds(now - std::exchange(peak_at_, now)));
            peak_ = sample <= floor_ && sample < least_ ? sample : std::max(sample, peak_ - elapsed);
            spread_ = std::max(spread_, peak_ - sample);
        }
        jitter_ +=
            (std::clamp(std::abs(sample - previous_), tiny, 4 * static_cast<float>(noise())) - jitter_) / 32;
        previous_ = sample;
        recent_ = std::min(sample, recent_ + (sample - recent_) / 4);
        least_ = std::min(least_, sample);
        round_min_ = std::min(round_min_, sample);
        round_max_ = std::max(round_max_, sample);
        measured_ = std::min(measured_, sample);
        if (sample - least_ - own_wait() <= noise() + least_ / 32) {
            last_empty_ = now;
        }
    }

    float handshake_;
    float floor_;
    float recent_;
    float last_raw_;
    float least_ = none;
    float previous_ = 0;
    float jitter_ = 0;
    float spread_ = 0;
    float round_min_ = none;
    float round_max_ = 0;
    float measured_ = none;
    float own_wait_ = 0;
    float last_own_wait_ = 0;
    float peak_ = 0;
    instant peak_at_{};
    uint8_t rounds_ = 0;
    float highest_low_ = 0;
    uint8_t low_samples_ = 0;  // in a row
    uint8_t steady_samples_ = steady_run;
    instant last_empty_{};
    mark older_;
    mark newer_;
};

}  // namespace aceline::cc
