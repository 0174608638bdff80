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
    struct start {
        uint32_t mss = 0;
        uint32_t segments = 0;
        duration rtt{};
        bool resumed = false;  // `segments` is known to fit the path, so there is no slow start
    };

    // Whether the connection is a leg of a proxy. Call it before choose_control().
    void set_proxied(bool proxied) { proxied_ = proxied; }
    // An L4S control gives way here if the leg has no AccECN, or has lost it.
    void choose_control(const context& ctx, const ecn::feedback& ecn, const start& from);
    void start_round(seq32 snd_nxt) {
        round_end_ = snd_nxt;
        limited_last_round_ = limited_this_round_;
        limited_this_round_ = false;
    }
    // Nothing is in flight any more.
    void drop_sampler(const context& ctx);

    cc::controller& control() { return control_; }
    const cc::controller& control() const { return control_; }
    uint32_t cwnd() const { return control_.cwnd(); }

    bool samples_rate() const { return control_.about().samples_rate && !control_.is_dormant(); }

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
    void on_sent(const context& ctx, const send_sequence& sequence, const flight& records,
                 uint32_t in_flight) {
        if (samples_rate()) {
            sample_departure(ctx, sequence, records, in_flight);
        }
    }
    void on_app_limited(uint32_t in_flight);
    // `sent_at` is when the last of the lost segments left.
    void on_loss(const context& ctx, uint32_t bytes, instant sent_at);
    // Adds what it knows to the event, and tells the control.
    cc::reaction on_ack(cc::ack_event& event, const delivery& delivered, const send_sequence& sequence);

    void persist(archive& ar, const context& ctx, const ecn::feedback& ecn, start from, seq32 snd_nxt);

private:
    void sample_departure(const context& ctx, const send_sequence& sequence, const flight& records,
                          uint32_t in_flight);

    cc::controller control_;
    rate_sampler* sampler_ = nullptr;
    seq32 round_end_;
    seq32 reduced_until_;
    bool reduced_ = false;
    bool proxied_ : 1 = false;
    bool limited_this_round_ : 1 = false;
    bool limited_last_round_ : 1 = false;
    bool resumes_app_limited_ : 1 = false;  // what the sampler knew when the flight emptied
};

}  // namespace aceline::tcp
