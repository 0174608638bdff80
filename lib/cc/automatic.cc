#include "cc/automatic.h"

#include <bit>

namespace aceline::cc {
namespace {

// A long path starts with more than the initial window: as much as this rate needs, within a bound.
constexpr double assumed_rate = 2e6 / 8;
constexpr double most_initial_segments = 100;
// Before any ACK has shown that the link behind our shaper is as fast as it.
constexpr double most_unconfirmed_segments = 256;
constexpr double startup_gain = 2.77;
// A policer drops all that start-up's last round overshoots, so a large window grows more gently.
constexpr double late_startup_gain = 2.1;
constexpr double large_window_segments = 256;
constexpr double drain_gain = 0.75;
constexpr double contested_gain = 1.04;
// After a loss or a Classic mark, however short the queue: as CUBIC with ABE (RFC 8511).
constexpr double most_kept = 0.85;
constexpr double corrected_share = 0.97;  // of what got through, so that the loss stops for certain
constexpr double second_trial_share = 0.9;
constexpr float usual_step = 0.125F;
constexpr float largest_step = 0.5F;
constexpr float gentle_step = 0.03125F;
// In rounds. Where a probe causes loss, probes are further apart, as far as the time allows.
constexpr double usual_cruise = 5;
constexpr double longest_cruise = 20;
constexpr double longest_cruise_time = 0.6;
// A round with less than this measures noise.
constexpr double least_round_segments = 10;
constexpr double least_round_time = 0.002;
// Hosts that batch their work need this much in flight, however short the path.
constexpr double least_window_time = 0.001;
constexpr double least_cwnd_segments = 4;

}  // namespace

automatic::automatic(const opening& start)
    : queue_(start.rtt),
      cwnd_(static_cast<double>(std::max(start.segments, 1U)) * start.mss),
      mss_(start.mss),
      initial_window_(start.segments * start.mss),
      now_(start.now),
      round_began_(start.now),
      spread_(static_cast<uint8_t>(start.seed % 3)) {
    if (start.resumed) {
        max_rate_.reset_to(cwnd_ / queue_.floor());
        begin_cruise(2);
    } else if (start.segments >= settings{}.initial_window) {
        cwnd_ = std::max(cwnd_, std::min(assumed_rate * queue_.floor(), most_initial_segments * mss_));
    }
    startup_rate_ = startup_gain * cwnd_ / queue_.floor();
}

double automatic::rate() const {
    // Two segments a round trip, so that a poor estimate cannot stop the samples that would correct it.
    return std::max(max_rate_.value(), 2 * mss_ / std::max(queue_.rtt(), least_window_time));
}

double automatic::bdp() const {
    return rate() * std::max(queue_.floor(), least_window_time);
}

double automatic::target_cwnd() const {
    const double least = least_cwnd_segments * mss_;
    if (phase_ == phase::shaped) {
        const double window =
            2 * shaper_rate_ * (queue_.floor() + queue_.noise()) + aggregation_.extra_acked();
        return std::max(delivered_ != 0 ? window : std::min(window, most_unconfirmed_segments * mss_),
                        std::max<double>(least, initial_window_));
    }
    if (phase_ == phase::measure) {
        return std::min(std::max(rate() * queue_.least() / 2, least), cap_.value() * mss_);
    }
    // Beside a flow that fills the buffer, the cap decides our share, however long the queue.
    const double queued = queue_is_shared_ && cap_.active() ? 1.25 * rate() * queue_.rtt() : 0;
    const double window =
        std::max((phase_ == phase::startup ? 3 : 2) * bdp(), queued) + aggregation_.extra_acked();
    return std::min(std::max(window, least), cap_.value() * mss_);
}

double automatic::pacing_rate(double in_flight) const {
    switch (phase_) {
        case phase::startup:
            return startup_rate_;
        case phase::drain:
            return drain_gain * rate();
        case phase::probe:
            return (1 + probe_step_) * rate();
        case phase::settle:
            return (in_flight - own_queued_ > bdp() + 2 * mss_ ? 1 - probe_step_ : 1) * rate();
        case phase::correct:
            return (1 - probe_step_) * rate();
        default:
            // At the rate of its own ACKs, a flow would lose ground to one whose queue grows.
            return (queue_is_shared_ && cap_.active() ? contested_gain : 1) * rate();
    }
}

// The shaper paces a flow that it limits. The initial window goes at once, as it would from the server.
pace automatic::pace_for(const send_event& next) const {
    if (phase_ == phase::shaped) {
        return {};
    }
    if (delivered_ == 0 && next.in_flight < initial_window_) {
        return {largest_cwnd, static_cast<double>(initial_window_ - next.in_flight)};
    }
    // The rate is what arrives, and a lossy link needs more than that to be sent.
    const double paced = pacing_rate(next.in_flight) / (1 - losses_.own_share());
    return {paced, paced * to_seconds(burst_time(false))};
}

void automatic::on_shaping(const shaping& port) {
    // A full segment takes this much more as a frame.
    constexpr double headers = 66;
    const bool starting = shaper_rate_ == 0 && phase_ == phase::startup && initial_window_ > mss_;
    const auto before = std::exchange(shaper_rate_, static_cast<float>(port.rate * mss_ / (mss_ + headers)));
    own_queued_ = static_cast<float>(port.queued);
    held_by_shaper_ = held_by_shaper_ || (port.rate != 0 && port.room == 0);
    queue_.on_own_wait(port.wait);
    if (port.rate != 0 && starting) {
        enter(phase::shaped);
    } else if (port.rate == 0 && phase_ == phase::shaped) {
        enter(phase::startup);
    }
    if (phase_ == phase::shaped && shaper_rate_ != before) {
        cwnd_ = target_cwnd();
    }
}

reaction automatic::on_ack(const ack_event& ack) {
    now_ = ack.now;
    if (ack.sample.taken()) {
        const double segments = static_cast<double>(ack.delivered_bytes) / mss_;
        round_delivered_ = delivered_ == 0 ? ack.sample.prior_delivered + 1 : round_delivered_;
        delivered_ = ack.sample.delivered;
        round_rate_ = std::max(round_rate_, static_cast<float>(ack.sample.rate));
        // Behind a policer, a lucky stretch without loss shows our own rate and not the path's.
        if (ack.sample.prior_delivered >= lowered_at_ && (!overshot_ || phase_ != phase::cruise)) {
            max_rate_.add(ack.sample.rate, ack.sample.app_limited);
        }
        queue_.on_ack(ack);
        losses_.on_delivered(segments);
        cap_.on_delivered(segments, ack.now);
        aggregation_.on_ack(ack, rate(), cwnd_);
        follow_queue(ack);
        if (ends_round(ack)) {
            end_round(ack);
        }
    }
    const bool answered = answer_marks(ack);

    const double target = target_cwnd();
    if (phase_ == phase::startup) {
        const double gain = bdp() > large_window_segments * mss_ ? late_startup_gain : startup_gain;
        startup_rate_ = std::max(startup_rate_, gain * max_rate_.value());
        // The first round's samples are too low to bound anything.
        cwnd_ += cwnd_ < target || last_round_rate_ == 0 ? ack.delivered_bytes : 0;
    } else {
        cwnd_ = ack.after_timeout ? std::min(cwnd_ + ack.delivered_bytes, target) : target;
    }
    return {answered};
}

bool automatic::has_long_queue() const {
    return queue_.delay() > 2 * queue_.noise() + queue_.floor() / (phase_ == phase::shaped ? 32 : 8);
}

void automatic::enter(phase next) {
    phase_ = next;
    held_by_shaper_ = false;
    round_delivered_ = delivered_;
    round_began_ = now_;
    rate_to_beat_ = static_cast<float>(max_rate_.value());
    if (next == phase::startup) {
        startup_rate_ = startup_gain * rate();
        rounds_left_ = 3;
    }
}

void automatic::lower_rate(double measured) {
    max_rate_.reset_to(measured);
    lowered_at_ = delivered_;
}

void automatic::begin_drain(double measured_rate) {
    lower_rate(measured_rate);
    enter(phase::drain);
    rounds_left_ = 3;
}

void automatic::begin_cruise(uint8_t rounds) {
    enter(phase::cruise);
    rounds_left_ = rounds;
    // After an overshoot, steps grow only with the distance beyond the rate that got through.
    probe_step_ = overshot_
                      ? std::clamp(static_cast<float>(rate() / overshoot_rate_ - 1), gentle_step, usual_step)
                      : usual_step;
}

uint8_t automatic::cruise_rounds() const {
    const double rounds = overshot_
                              ? std::clamp(longest_cruise_time / queue_.floor(), usual_cruise, longest_cruise)
                              : usual_cruise;
    return static_cast<uint8_t>(rounds + spread_);
}

// What cannot wait for the end of a round: a queue that is growing fast, or one that has gone.
void automatic::follow_queue(const ack_event& ack) {
    queue_is_shared_ = queue_is_shared_ && queue_.has_queue();
    if (phase_ == phase::measure) {
        measure_floor(ack);
        return;
    }
    if (phase_ == phase::drain && ack.in_flight <= bdp() + own_queued_) {
        // The ACKs of the next round show whether the queue went with our part of it.
        queue_is_shared_ = true;
        begin_cruise(overshot_ ? cruise_rounds() : 2);
    }
    if ((phase_ == phase::startup || phase_ == phase::shaped) && queue_.has_queue()) {
        // Rate samples lag a round behind, and a shallow queue overflows sooner than that.
        max_rate_.add(std::min(queue_.service_rate(ack, 8.0 * mss_),
                               phase_ == phase::shaped ? shaper_rate_ : startup_rate_ / 2),
                      false);
    }
    if (!has_long_queue() || phase_ == phase::correct) [[likely]] {
        return;
    }
    const double served = queue_.service_rate(ack, 4.0 * mss_);
    if (served == 0) {
        return;
    }
    if (phase_ == phase::shaped) {
        begin_drain(std::min<double>(served, shaper_rate_));
    } else if (phase_ == phase::startup) {
        if (served < startup_rate_ / 2) {
            begin_drain(std::max(served, max_rate_.value()));
        }
    } else if (phase_ == phase::drain) {
        // The estimate improves as the queue's ACKs come. Later ones show only our own slowing down.
        if (ack.sample.prior_delivered < lowered_at_) {
            max_rate_.reset_to(served);
        }
    } else if (served < 0.8 * rate() && ack.in_flight > 0.8 * bdp()) {
        // The link has faded, or others have come.
        if (queue_is_shared_) {
            lower_rate(served);
        } else {
            begin_drain(served);
        }
    }
}

bool automatic::ends_round(const ack_event& ack) const {
    return ack.sample.prior_delivered >= round_delivered_ &&
           static_cast<double>(delivered_ - round_delivered_) >= least_round_segments * mss_ &&
           to_seconds(ack.now - round_began_) >=
               std::max(queue_.least() / 2, phase_ == phase::startup ? 0 : least_round_time);
}

void automatic::end_round(const ack_event& ack) {
    const bool standing_queue = queue_.had_queue_all_round(mss_ / rate());
    const double served = queue_.service_rate(ack, 4.0 * mss_);
    aggregation_.on_round(phase_ == phase::startup);
    queue_.on_round(ack);
    round_delivered_ = delivered_;
    round_began_ = ack.now;
    recent_bytes_ /= 2;
    recent_marked_ = std::floor(recent_marked_ / 2);
    last_round_rate_ = std::exchange(round_rate_, 0);
    if ((cap_.outgrown() && !queue_.has_queue()) || (capped_for_lone_loss_ && losses_.link_is_lossy())) {
        cap_.lift();
    }

    // A drain begins with what we had queued in our port, which says nothing of the new rate.
    const bool held = std::exchange(held_by_shaper_, false) && phase_ != phase::drain;
    if (phase_ == phase::shaped) {
        max_rate_.next_cycle();
    } else if (phase_ == phase::correct) {
        end_correction(ack);
    } else if (phase_ == phase::measure) {
        rounds_left_ = rounds_left_ == 1 ? 0 : rounds_left_;
    } else if (held && shaper_rate_ != 0 && queue_.delay() <= 1.5 * queue_.noise() && !cap_.active() &&
               (!overshot_ || phase_ == phase::settle)) {
        overshot_ = false;
        enter(phase::shaped);
    } else if (phase_ == phase::cruise && losses_.trial_has_failed()) {
        end_failed_trial();
    } else if (ack.now >= next_measure_) {
        measure_floor(ack);
    } else if (phase_ == phase::startup) {
        end_startup_round(ack);
    } else if (phase_ == phase::probe) {
        phase_ = phase::settle;
    } else if (phase_ == phase::settle) {
        end_probe();
    } else if (phase_ == phase::cruise && standing_queue && !queue_is_shared_ && served != 0) {
        begin_drain(std::min(served, rate()));
    } else if (phase_ == phase::drain && served > 0.9 * rate()) {
        rounds_left_ = 2;  // ACKs still outrun our sending, so the queue is ours
    } else if (--rounds_left_ == 0) {
        if (phase_ == phase::drain) {
            queue_is_shared_ = true;
            begin_cruise(1);
        } else {
            overshot_ = !losses_.end_trial() && overshot_;
            enter(phase::probe);
        }
    }
}

// As BBR: three rounds in which the rate has not grown by a quarter.
void automatic::end_startup_round(const ack_event& ack) {
    if (max_rate_.value() >= 1.25 * rate_to_beat_) {
        rate_to_beat_ = static_cast<float>(max_rate_.value());
        rounds_left_ = 3;
    } else if (!ack.sample.app_limited && --rounds_left_ == 0) {
        begin_drain(max_rate_.value());
    }
}

// A probe that found room is followed at once by a larger one, and the third by a new start-up.
void automatic::end_probe() {
    const bool found_room = max_rate_.value() >= rate_to_beat_ * (1 + 0.6 * probe_step_) && !has_long_queue();
    max_rate_.next_cycle();
    // A policer's bucket lets a probe through, so only a rate well above the old limit shows that it is gone.
    overshot_ = overshot_ && queue_.delay() < std::max(queue_.noise(), queue_.floor() / 8) &&
                rate() < 1.25 * overshoot_rate_;
    if (overshot_ && max_rate_.value() < rate_to_beat_ * (1 + 0.6 * probe_step_)) {
        lower_rate(std::min<double>(max_rate_.value(), rate_to_beat_));
    }
    if (overshot_ || !found_room) {
        begin_cruise(cruise_rounds());
    } else if (probe_step_ == largest_step && !cap_.active()) {
        enter(phase::startup);
    } else {
        probe_step_ = std::clamp(2 * probe_step_, 2 * usual_step, largest_step);
        enter(phase::probe);
    }
}

// BBR's ProbeRTT, but only when a queue has stood for a while. All our flows do it at the same multiples of
// the clock, so that they do not take each other's queue for part of the path.
void automatic::measure_floor(const ack_event& ack) {
    constexpr duration least_length = 200ms;
    const auto rounds = static_cast<uint64_t>(4 * queue_.rtt());
    const duration period = 4s * static_cast<int64_t>(std::bit_ceil(rounds + 1));
    const instant boundary{ack.now.time_since_epoch() / period * period};
    if (phase_ != phase::measure) {
        const bool needed = next_measure_ != instant{} && ack.now - queue_.last_empty() > period / 2;
        next_measure_ = boundary + (needed ? least_length : period);
        if (needed) {
            enter(phase::measure);
            queue_.begin_measuring();
            rounds_left_ = 2;
        }
        return;
    }
    if (rounds_left_ == 2 && ack.in_flight <= cwnd()) {
        enter(phase::measure);
        rounds_left_ = 1;
    }
    if (queue_.last_empty() == ack.now || (rounds_left_ == 0 && ack.now >= next_measure_)) {
        queue_.end_measuring();
        next_measure_ = boundary + period;
        begin_cruise(1);
    }
}

// Our own AQM marks and drops because of other flows, while the shaper's room already holds us to our share.
bool automatic::own_queue_signals() const {
    return phase_ == phase::shaped && queue_.own_wait() > 0.004 && !queue_.has_queue();
}

// With counts, the cut is half the marked share, as DCTCP's. Marks that come with a queue of several
// milliseconds are a Classic AQM's, which marks rarely and expects more (RFC 8511).
bool automatic::answer_marks(const ack_event& ack) {
    recent_bytes_ += static_cast<float>(ack.delivered_bytes);
    recent_marked_ += static_cast<float>(ack.ce_bytes + ack.sce_bytes);
    if ((ack.ce_packets | ack.sce_bytes) == 0) [[likely]] {
        return false;
    }
    if (!ack.may_reduce || own_queue_signals()) {
        return ack.ce_packets != 0 && ack.may_reduce;
    }
    const double in_flight = ack.in_flight + ack.delivered_bytes;
    const double share = std::min(recent_marked_ / std::max(recent_bytes_, 1.0F), 1.0F);
    const double without_queue = 1 - queue_.delay() / queue_.rtt();
    if (ack.ce_packets == 0) {
        // SCE never asks for more than the queue to go. A middlebox may be rewriting every packet.
        if (!queue_.has_queue()) {
            return false;
        }
        yield(in_flight, std::max(1 - share / 2, without_queue), ack.now);
    } else if (ack.counts_marks && !queue_.may_have_queue()) {
        yield(in_flight, 1 - share / 2, ack.now);
    } else {
        yield(in_flight,
              std::min(std::clamp(without_queue, 0.7, most_kept), ack.counts_marks ? 1 - share / 2 : 1),
              ack.now);
    }
    return true;
}

void automatic::on_loss(const loss_event& loss) {
    now_ = loss.now;
    if (own_queue_signals()) {
        return;
    }
    const double in_flight = loss.since_sent.tx_in_flight;
    if (loss.since_sent.prior_delivered < signal_delivered_) {
        return;
    }
    // On a lossy link only a plain queue may explain a loss.
    const bool queued = losses_.link_is_lossy() ? queue_.has_queue() : queue_.may_have_queue();
    losses_.on_lost(static_cast<double>(loss.bytes) / mss_, queued || phase_ == phase::settle, loss.now);
    // Start-up ends by itself soon, so only plain evidence may end it sooner.
    const bool excess = losses_.in_excess((phase_ == phase::startup ? 3 : 1) * in_flight / mss_);
    // A queue that is short beside the round trip gives a sender that is speeding up no warning.
    const bool unwarned = queue_.delay() < queue_.floor() / 8 && (excess || phase_ == phase::startup);
    if (queued && !unwarned && (excess || !losses_.link_is_lossy())) {
        yield(in_flight, std::clamp(1 - queue_.delay() / queue_.rtt(), excess ? 0.7 : 0.8, most_kept),
              loss.now);
        capped_for_lone_loss_ = !excess;
        losses_.forgive();
    } else if (excess && queue_.has_queue() && phase_ != phase::cruise) {
        // The buffer is real, so the rate that we measured is too.
        signal_delivered_ = delivered_ + 1;
        losses_.forgive();
        begin_cruise(2);
    } else if (excess && phase_ != phase::measure && !losses_.awaits_verdict()) {
        correct_overshoot();
    }
    cwnd_ = phase_ == phase::startup ? cwnd_ : std::min(cwnd_, target_cwnd());
}

// Keeps this share of what is in flight.
void automatic::yield(double in_flight, double kept, instant now) {
    const double window = std::min(std::max(in_flight, rate() * queue_.floor()) / mss_, cap_.value());
    // Twice the growth that matches Reno (RFC 9438 section 4.3), since the model holds us back as well. For
    // DCTCP's cuts it is DCTCP's.
    cap_.reduce(window, kept, kept <= 0.9 ? 6 * (1 - kept) / (1 + kept) : 1, now);
    capped_for_lone_loss_ = false;
    signal_delivered_ = delivered_ + 1;
    if (phase_ == phase::correct || phase_ == phase::shaped || phase_ == phase::startup ||
        phase_ == phase::probe) {
        begin_cruise(2);
    }
}

// A shallow buffer or a policer drops without a queue to warn of it. The rate becomes what gets through.
void automatic::correct_overshoot() {
    // The first round's samples are far below the link's rate, so the next probe must come soon.
    overshot_ = !losses_.end_trial() && last_round_rate_ != 0;
    losses_.note_alarm();
    probe_step_ = phase_ == phase::startup || phase_ == phase::shaped ? 0.5F : 0.25F;
    signal_delivered_ = UINT64_MAX;
    enter(phase::correct);
}

// If the sender ran out of data or window meanwhile, what got through is only a hint.
void automatic::end_correction(const ack_event& ack) {
    const double least = (ack.sample.app_limited ? 0.5 : 0.25) * max_rate_.value();
    overshoot_rate_ =
        static_cast<float>(std::clamp(losses_.measure_limit(ack.now) * mss_, least, max_rate_.value()));
    lower_rate(corrected_share * overshoot_rate_);
    overshot_ = overshot_ && overshoot_rate_ > 1.01 * least;
    losses_.begin_trial();
    signal_delivered_ = delivered_;
    begin_cruise(cruise_rounds());
}

// Loss goes on below the rate that got through. A second trial, slower again, shows whether it is the link's.
void automatic::end_failed_trial() {
    losses_.end_trial();
    if (!losses_.is_proven_lossy()) {
        lower_rate(second_trial_share * std::min<double>(rate(), last_round_rate_));
        losses_.begin_trial();
        signal_delivered_ = delivered_;
        begin_cruise(cruise_rounds());
        return;
    }
    overshot_ = false;
    losses_.forgive();
    probe_step_ = losses_.alarm_was_false() ? largest_step : usual_step;
    enter(phase::probe);
}

void automatic::on_timeout(instant now, bool repeated) {
    now_ = now;
    if (repeated && phase_ != phase::shaped) {
        max_rate_.reset_to(max_rate_.value() * 0.7);
    }
    cwnd_ = mss_;
    own_queued_ = 0;
}

void automatic::undo(const automatic& before) {
    cap_ = before.cap_;
    losses_ = before.losses_;
    overshot_ = before.overshot_;
    if (phase_ == phase::correct) {
        signal_delivered_ = delivered_;
        begin_cruise(1);
    }
    max_rate_.add(before.max_rate_.value(), false);
    cwnd_ = std::max(cwnd_, before.cwnd_);
}

}  // namespace aceline::cc
