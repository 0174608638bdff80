// One TCP connection. Its methods only queue: segments leave, and on_closed comes, in the stack's flush().
#pragma once

#include "base/timer_wheel.h"
#include "cc/controller.h"
#include "ecn/feedback.h"
#include "tcp/application.h"
#include "tcp/counters.h"
#include "tcp/flight.h"
#include "tcp/flow_table.h"
#include "tcp/leg_report.h"
#include "tcp/opening.h"
#include "tcp/pacer.h"
#include "tcp/path_mtu.h"
#include "tcp/receive_window.h"
#include "tcp/rtt_estimator.h"
#include "tcp/segment.h"
#include "tcp/send_queue.h"
#include "tcp/settings.h"
#include "tcp/waiting_line.h"

namespace aceline::tcp {

class reassembly;
class stack;
struct has_work;
struct outgoing;
struct recovery;

// RFC 9293's states, without TIME-WAIT, which the stack keeps. In syn_held a SYN awaits accept().
enum class state : uint8_t {
    unopened,
    syn_held,
    syn_sent,
    syn_received,
    established,
    fin_wait_1,
    fin_wait_2,
    close_wait,
    closing,
    last_ack,
    closed,
};

class connection final : public table_entry, paced, list_hook<has_work>, waiter, timer {
public:
    // The profile must outlive the connection. A connection is opened once.
    connection(stack& home, application& owner, const profile& config);
    connection(const connection&) = delete;
    connection& operator=(const connection&) = delete;
    // One that is still open vanishes without a segment or an on_closed.
    ~connection();

    // False, and it stays unopened, unless stack::available(route.key).
    bool connect(const packet::path& route, const open_options& options = {});
    // Holds a SYN of no connection, and absorbs its repeats, until accept(), abort() or the connect timeout.
    // Data on a SYN is not acknowledged, so its sender repeats it.
    void listen(const segment& syn, const packet::path& reply);
    void accept(const open_options& options = {});
    // Instead of both. It is established when `ack` is then delivered to it.
    void accept_cookie(const segment& ack, const packet::path& reply, const cookie& remembered);

    // Writing is allowed before the handshake ends, and always takes everything: keep to send_room(), or
    // feed(). After shutdown() or closing, what is written is discarded.
    void write(std::span<packet::slice> payload);
    void write(packet::slice payload) { write({&payload, 1}); }
    // False, and nothing is written, if the pool is empty.
    bool write_copy(wire::bytes payload);
    // What a source should write now to keep the path full. Ask again in on_send_progress.
    uint32_t send_room() const;
    uint32_t unsent() const { return unsent_.bytes(); }
    // Unsent or unacknowledged.
    uint32_t queued() const { return unsent() + (flight_.empty() ? 0 : outstanding() - (fin_sent_ ? 1 : 0)); }
    // What each of the two receives is written to the other, so each window follows the other's queue. They
    // may be one connection. The link ends when either closes. With none, data counts as consumed at once.
    void feed(connection& partner);
    // What an arriving segment leads to beyond this object: the other leg, and the record that it
    // acknowledges.
    void prefetch_neighbours() const;

    // A FIN follows what is queued.
    void shutdown();
    // A reset, now. For a held SYN, a refusal.
    void abort();
    // A reset, once what is queued has been acknowledged.
    void abort_when_delivered();
    // Closes as `aborted` without a segment, and leaves the table at once.
    void abandon();

    tcp::state state() const { return state_; }
    // Opened, and not yet closed. A closed connection may still be waiting for its on_closed.
    bool is_open() const { return state_ != state::unopened && state_ != state::closed; }
    // Once the peer's SYN or SYN/ACK has come.
    const syn_offer& peer_offer() const { return peer_; }
    // The payload of a full segment that we send; known from listen() on, or once established.
    uint32_t segment_payload() const { return std::min<uint32_t>(mtu_.payload(), segment_limit_); }
    bool merges_across_marks() const { return ecn_.merges_across_marks(); }
    const ecn::feedback& feedback() const { return ecn_; }
    application& owner() const { return owner_; }
    // How many bytes from `seq` on may be coalesced: only those that will be taken in order.
    uint32_t merge_room(seq32 seq) const {
        const bool receiving = state_ >= state::established && state_ <= state::fin_wait_2;
        return receiving && seq == receive_next_ ? window_.remaining(seq) : 0;
    }
    // All but the key and the hash may be changed.
    packet::path& writable_route() { return route_; }
    leg_report report() const;

private:
    friend class stack;
    template <class, class>
    friend class aceline::intrusive_list;

    // Large segments that are acknowledged one by one when the sender's window is likely to be small.
    static constexpr uint8_t quick_ack_count = 4;

    enum class alarm : uint8_t { none, retransmit, tail_probe, window_probe };

    // connection.cc
    ecn::context ecn_context() const;
    void count(counter which, uint64_t amount = 1) const;
    void schedule();
    void do_work();
    void reset(close_reason reason);
    void close(close_reason reason);
    void release();
    void report_closed();
    uint32_t buffers_in_queues() const { return unsent_.buffers() + flight_.buffers(); }
    void account_buffers();
    bool all_delivered() const { return unsent_.empty() && flight_.empty() && fin_queued_ == fin_sent_; }

    // handshake.cc
    void enter_table(const packet::path& route, tcp::state first);
    void choose_mss(const open_options& options);
    void adopt_offer(const syn_offer& offer, uint8_t our_scale);
    void send_syn();
    void receive_while_held(const segment& arrived);
    void receive_in_syn_sent(const segment& arrived);
    bool receive_in_syn_received(const segment& arrived);
    void establish(const wire::tcp_header& header, ecn::handshake_news news);
    void acknowledge_syn_ack();
    void on_handshake_timeout();

    // input.cc
    void receive(segment& arrived);
    bool acceptable(const segment& arrived);
    void receive_reset(const segment& arrived);
    void receive_syn(const segment& arrived);
    void reject_old(const segment& arrived, counter reason);
    void challenge(counter reason);
    void send_ack_limited(uint32_t per_second);
    int8_t note_timestamp(const wire::tcp_header& header);

    // receive_data.cc
    bool may_hold(const segment& arrived);
    void receive_data(segment& arrived);
    void receive_out_of_order(segment& arrived, wire::sack_block duplicate);
    void hand_to_owner(std::span<packet::slice> payload, uint32_t length);
    void receive_fin();
    void owe_ack(const segment& arrived);
    uint32_t wanted_window() const;
    void on_partner_progress();

    // acknowledgment.cc
    void receive_ack(const segment& arrived, int8_t timestamp_step);
    bool update_send_window(const wire::tcp_header& header);
    void advance(seq32 ack);
    void tell_congestion_control(const delivery& delivered, const ecn::news& marks, duration rtt,
                                 bool round_start);
    void note_reduction();
    void on_all_acknowledged();

    // loss_recovery.cc
    recovery& need_recovery();
    void drop_recovery();
    bool update_scoreboard(const segment& arrived, delivery& delivered);
    void on_duplicate_sack(wire::sack_block block);
    void recover(const wire::tcp_header& header, const delivery& delivered, bool advanced,
                 bool got_duplicate);
    void judge_tail_probe(seq32 ack, bool got_duplicate);
    void judge_undo(const wire::tcp_header& header, const delivery& delivered, bool advanced);
    void detect_losses(uint32_t delivered, bool advanced);
    duration reordering_window() const;
    void save_undo_point();
    void begin_fast_recovery();
    void on_retransmission_timeout();
    void send_tail_probe();
    void lower_mtu(uint32_t mtu, duration probe_after, counter cause);
    bool on_icmp(seq32 seq, icmp_error what, uint32_t mtu);

    // transmit.cc
    uint32_t outstanding() const { return send_next_.since(unacknowledged_); }
    uint32_t in_flight() const;
    uint32_t congestion_window() const;
    uint32_t usable_window() const;
    bool has(uint8_t option) const { return (options_ & option) != 0; }
    uint32_t timestamps_length() const {
        return has(wire::tcp_option::timestamps) ? wire::padded_timestamps_length : 0;
    }
    uint32_t timestamp_now() const;
    void send_queued();
    bool send_burst(uint32_t most, uint32_t budget);
    uint32_t send_new(uint32_t most, uint32_t budget);
    uint32_t resend(uint32_t position);
    void send_records(uint32_t first, uint32_t end, ecn::packet_kind kind);
    // `duplicate`, unless empty, is reported by D-SACK (RFC 2883).
    void send_ack(wire::sack_block duplicate = {}, ecn::packet_kind kind = ecn::packet_kind::pure_ack);
    void send_control(seq32 seq, uint16_t flags, ecn::packet_kind kind);
    void fill_header(wire::tcp_header& header, seq32 seq, uint16_t flags);
    ecn::departure departure_of(ecn::packet_kind kind) const {
        return {.kind = kind, .smoothed_rtt = rtt_.smoothed()};
    }
    void emit(outgoing& segments, const ecn::departure& what);

    // timers.cc
    duration rto() const { return rtt_.rto(profile_.timeouts.min_rto, backoff_); }
    void set_alarm(alarm kind, duration after);
    void restart_alarm();
    void wake_at(instant deadline);
    void on_timer();
    void on_alarm();
    bool note_stall();
    void probe_window();
    void watch_half_closed();
    instant check_liveness();

    stack& stack_;
    application& owner_;
    const profile& profile_;
    connection* partner_ = nullptr;
    recovery* recovery_ = nullptr;
    reassembly* reassembly_ = nullptr;

    tcp::state state_ = state::unopened;
    uint8_t options_ = 0;  // offered, then agreed
    alarm alarm_ : 2 = alarm::none;
    bool held_by_pacer_ : 1 = false;  // and by nothing else since
    uint8_t backoff_ = 0;
    uint8_t segments_unacknowledged_ = 0;
    uint8_t keepalives_sent_ = 0;
    uint16_t segment_limit_ = UINT16_MAX;
    uint16_t offered_mss_ = 0;
    bool ack_due_ : 1 = false;
    bool fin_queued_ : 1 = false;
    bool fin_sent_ : 1 = false;
    bool fin_received_ : 1 = false;
    bool reset_when_delivered_ : 1 = false;
    bool progressed_ : 1 = false;
    bool reduced_ : 1 = false;  // until reduced_until_ is passed
    bool limited_this_round_ : 1 = false;
    bool limited_last_round_ : 1 = false;
    bool reordering_seen_ : 1 = false;
    bool in_table_ : 1 = false;
    bool dialled_ : 1 = false;
    bool ends_in_time_wait_ : 1 = false;
    uint8_t quick_acks_ : 3 = 0;

    seq32 receive_next_;
    seq32 last_ack_sent_;
    uint32_t recent_timestamp_ = 0;  // TS.Recent
    uint32_t newest_timestamp_ = 0;
    uint32_t timestamp_offset_ = 0;
    coarse_time last_heard_;
    coarse_time last_data_;  // received, acknowledged, or sent with nothing in flight
    uint32_t buffers_accounted_ = 0;
    uint32_t retransmissions_ = 0;
    receive_window window_;
    instant ack_at_ = never;
    uint64_t bytes_received_ = 0;

    seq32 unacknowledged_;
    seq32 send_next_;
    seq32 window_seq_;  // SND.WL1
    uint32_t send_window_ = 0;
    uint32_t largest_send_window_ = 0;
    seq32 round_end_;
    seq32 reduced_until_;
    rtt_estimator rtt_;
    path_mtu mtu_;
    instant alarm_at_ = never;
    instant next_send_at_{};  // during the handshake, when the last SYN was sent
    uint64_t bytes_acknowledged_ = 0;
    send_queue unsent_;
    flight flight_;
    ecn::feedback ecn_;
    cc::controller congestion_;

    syn_offer peer_;

    uint32_t handshake_timestamp_ = 0;
    coarse_time next_challenge_;

    uint8_t offered_scale_ = 0;

    uint8_t reordering_steps_ = 1;  // quarters of the least RTT
    uint8_t recoveries_until_narrowing_ = 0;
    close_reason close_reason_ = close_reason::finished;
};

// Among many flows it is in no cache. Null, or a smaller entry, does no harm.
inline void prefetch_connection(const table_entry* entry) {
    const auto* start = reinterpret_cast<const char*>(entry);
#pragma GCC unroll 16
    for (size_t offset = 0; entry != nullptr && offset <= sizeof(connection); offset += RTE_CACHE_LINE_SIZE) {
        __builtin_prefetch(start + offset, 1);
    }
}

inline void connection::prefetch_neighbours() const {
    prefetch_connection(partner_);
    if (!flight_.empty()) {
        __builtin_prefetch(&flight_.front(), 1);
    }
}

}  // namespace aceline::tcp
