// The sending half of a connection. It decides which bytes leave and when; the connection puts headers on
// them. sender.cc sends new data, acknowledgment.cc takes ACKs, and repair.cc answers loss.
#pragma once

#include <optional>

#include "tcp/context.h"
#include "tcp/recovery/reordering_window.h"
#include "tcp/recovery/retransmit_timer.h"
#include "tcp/send/congestion.h"
#include "tcp/send/flight.h"
#include "tcp/send/pacing.h"
#include "tcp/send/path_mtu.h"
#include "tcp/send/rtt_estimator.h"
#include "tcp/send/send_queue.h"
#include "tcp/send/send_sequence.h"
#include "tcp/splice.h"

namespace aceline::tcp {

class recovery;
struct ack_summary;

// The room that the AccECN option needs in a header, with all three fields.
inline constexpr uint32_t accecn_option_room = 12;

// Records of the flight that are to leave now, as one super-segment.
struct transmission {
    uint32_t first = 0;  // positions in the flight
    uint32_t end = 0;
    uint32_t length = 0;  // in sequence space; 0 if there is nothing to send
    bool retransmission = false;
    bool after_idle = false;  // nothing else is in flight

    explicit operator bool() const { return length != 0; }
};

class sender {
public:
    struct handshake_result {
        std::optional<duration> rtt;
        bool timed_out = false;
        uint8_t window_scale = 0;
        bool one_segment = false;  // as the initial window
        bool proxied = false;      // the connection is a leg of a proxy
    };
    // What the rest of the connection knows of an ACK.
    struct ack_context {
        std::optional<coarse_time> echoed;  // when we sent the timestamp that it echoes
        int8_t timestamp_step = 0;          // as timestamps::note() gives it
        bool fin_received = false;
    };
    struct ack_result {
        bool advanced = false;
        bool may_send = false;  // a window has moved, or something is to be sent again
    };
    // What the connection must do when the sender's timer has fired.
    struct timeout_result {
        transmission tail_probe;
        bool send_window_probe = false;
        bool give_up = false;  // the peer has been silent for too long
    };

    explicit sender(block_pool& memory) : queue_(memory), flight_(memory) {}

    void start(seq32 iss) { sequence_.start(iss); }
    void set_largest_payload(uint32_t payload) { mtu_.start(payload); }
    void fit_payload(uint32_t payload) { mtu_.fit(payload); }
    // 0 sets no limit.
    void limit_segments_to(uint32_t payload) { mtu_.limit_to(payload != 0 ? payload : UINT16_MAX); }
    void establish(const context& ctx, const ecn::feedback& ecn, const wire::tcp_header& header,
                   const handshake_result& agreed);
    // After long idleness a model of the path is stale, and its memory is freed. Returns when to ask again.
    duration forget_stale_model(const context& ctx, const ecn::feedback& ecn, duration idle);
    // Frees all that it holds.
    void release(const context& ctx);

    const send_sequence& sequence() const { return sequence_; }
    seq32 snd_una() const { return sequence_.snd_una(); }
    seq32 snd_nxt() const { return sequence_.snd_nxt(); }
    const send_queue& queue() const { return queue_; }
    const flight& records() const { return flight_; }
    const rtt_estimator& rtt() const { return rtt_; }
    const path_mtu& mtu() const { return mtu_; }
    uint32_t mss() const { return mtu_.mss(); }
    const cc::controller& control() const { return congestion_.control(); }
    // RFC 6675's "pipe": what is outstanding and still in the network.
    uint32_t in_flight() const;
    tcp::backlog backlog() const {
        const uint32_t unacknowledged =
            flight_.empty() ? 0 : sequence_.outstanding() - (sequence_.fin_sent() ? 1 : 0);
        return {.unsent_bytes = queue_.bytes(),
                .unsent_buffers = queue_.buffers(),
                .bytes = queue_.bytes() + unacknowledged,
                .buffers = queue_.buffers() + flight_.buffers()};
    }
    bool fin_queued() const { return fin_queued_; }
    bool all_delivered() const { return queue_.empty() && flight_.empty() && !owes_fin(); }

    void write(const context& ctx, std::span<packet::slice> payload);
    void queue_fin() { fin_queued_ = true; }
    // Ask again until it gives nothing. By then it has arranged to be woken by the pacer, the port or its
    // timer, unless it waits for an ACK. `last_data` is when the connection last moved any.
    transmission next_transmission(context& ctx, const ecn::feedback& ecn, coarse_time last_data);

    // For a segment whose ACK field is acceptable.
    ack_result on_ack(context& ctx, ecn::feedback& ecn, const segment& arrived, const ack_context& known);
    // An ICMP error gave the path's MTU.
    void on_too_big(context& ctx, uint32_t mtu);

    bool timer_runs() const { return timer_.running() != retransmit_timer::kind::off; }
    // Whether the retransmission or the persist timer is due.
    bool is_timing_out(instant now) const {
        return timer_.deadline() <= now && timer_.running() != retransmit_timer::kind::tail_probe;
    }
    // Makes the timer due, if it has fired before in vain. False if not.
    bool cut_backoff_short(instant now) {
        const bool backed_off = timer_runs() && timer_.backoff() != 0;
        if (backed_off) {
            timer_.set(timer_.running(), now);
        }
        return backed_off;
    }
    instant next_deadline() const;
    // Does nothing before next_deadline().
    timeout_result on_timer(context& ctx, ecn::feedback& ecn);

    void persist(snapshot& ar, context& ctx, const ecn::feedback& ecn);

private:
    using timer_kind = retransmit_timer::kind;

    // sender.cc
    bool owes_fin() const { return fin_queued_ != sequence_.fin_sent(); }
    bool has_losses() const;
    uint32_t cwnd() const;
    transmission next_burst(context& ctx, const ecn::feedback& ecn, uint32_t most, uint32_t budget);
    transmission take_new(context& ctx, const ecn::feedback& ecn, uint32_t most, uint32_t budget);
    uint32_t room_in_shaper(context& ctx);
    void stop_sending(context& ctx);

    // acknowledgment.cc
    void advance(const context& ctx, seq32 ack);
    void tell_congestion_control(const context& ctx, ecn::feedback& ecn, const delivery& delivered,
                                 ecn::news marks, duration rtt, bool round_start);
    void note_reduction(ecn::feedback& ecn);
    duration rto(const context& ctx) const {
        return rtt_.rto(ctx.config().timeouts.min_rto, timer_.backoff());
    }
    void set_timer(context& ctx, timer_kind kind, duration after);
    void restart_timer(context& ctx);

    // repair.cc
    recovery& need_recovery(context& ctx);
    void drop_recovery(const context& ctx);
    void recover(context& ctx, ecn::feedback& ecn, const ack_summary& ack);
    void detect_losses(context& ctx, ecn::feedback& ecn, uint32_t delivered, bool advanced);
    void begin_fast_recovery(context& ctx, ecn::feedback& ecn);
    void reduce_again(context& ctx, ecn::feedback& ecn);
    transmission take_again(context& ctx, uint32_t position);
    bool back_off(context& ctx);
    timeout_result on_rto(context& ctx, ecn::feedback& ecn);
    timeout_result on_tail_probe_timeout(context& ctx, const ecn::feedback& ecn);
    timeout_result on_persist_timeout(context& ctx);
    void lower_mtu(context& ctx, uint32_t mtu, duration probe_after, counter cause);

    // Small members follow those with padding at their end, and fill it.
    recovery* recovery_ = nullptr;
    [[no_unique_address]] send_sequence sequence_;
    bool fin_queued_ = false;
    [[no_unique_address]] send_queue queue_;
    reordering_window reordering_;
    flight flight_;
    [[no_unique_address]] retransmit_timer timer_;
    rtt_estimator rtt_;
    [[no_unique_address]] congestion congestion_;
    path_mtu mtu_;
    [[no_unique_address]] pacing pacing_;
};

}  // namespace aceline::tcp
