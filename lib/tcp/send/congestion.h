// A sender's congestion control, with the bookkeeping that every control needs: rounds, whether the window
// is in use, one reduction for each window of data, and delivery-rate samples.
#pragma once

#include "cc/controller.h"
#include "tcp/context.h"
#include "tcp/send/flight.h"
#include "tcp/send/send_sequence.h"

namespace aceline::tcp {

class rate_sampler;

class congestion {
public:
    // An L4S control gives way to CUBIC here if the leg has no AccECN, or has lost it.
    void choose_control(const context& ctx, const ecn::feedback& ecn, uint32_t mss, uint32_t segments);
    void start_round(seq32 snd_nxt) { round_end_ = snd_nxt; }
    // Nothing is in flight any more.
    void drop_sampler(const context& ctx);

    cc::controller& control() { return control_; }
    const cc::controller& control() const { return control_; }
    uint32_t cwnd() const { return control_.cwnd(); }

    bool ends_round(seq32 ack) const { return !ack.before(round_end_); }
    void note_cwnd_limited(bool limited) { limited_this_round_ = limited_this_round_ || limited; }

    // One reduction answers all that happens to one window of data (RFC 3168 section 6.1.2).
    bool reduced() const { return reduced_; }
    void note_reduction(seq32 snd_nxt) {
        reduced_ = true;
        reduced_until_ = snd_nxt;
    }
    void on_advance(seq32 snd_una) { reduced_ = reduced_ && !snd_una.after(reduced_until_); }
    void undo(const cc::controller& before, uint32_t mss);

    // `in_flight` includes what was sent.
    void on_sent(const context& ctx, const send_sequence& sequence, uint32_t in_flight) {
        if (control_.about().samples_rate) {
            sample_departure(ctx, sequence, in_flight);
        }
    }
    void on_app_limited(uint32_t in_flight);
    // Adds what it knows to the event, and tells the control. True if that reduced the window for CE.
    bool on_ack(cc::ack_event& event, const delivery& delivered, const send_sequence& sequence);

private:
    void sample_departure(const context& ctx, const send_sequence& sequence, uint32_t in_flight);

    cc::controller control_;
    rate_sampler* sampler_ = nullptr;
    seq32 round_end_;
    seq32 reduced_until_;
    bool reduced_ = false;
    bool limited_this_round_ = false;
    bool limited_last_round_ = false;
    bool resumes_app_limited_ = false;  // what the sampler knew when the flight emptied
};

}  // namespace aceline::tcp
