// One TCP connection: the state machine, and the wiring of its parts. Its methods only queue: segments leave,
// and on_closed comes, in the stack's flush().
#pragma once

#include "ecn/feedback.h"
#include "tcp/application.h"
#include "tcp/context.h"
#include "tcp/leg_report.h"
#include "tcp/liveness.h"
#include "tcp/opening.h"
#include "tcp/receive/challenge_limiter.h"
#include "tcp/receive/receiver.h"
#include "tcp/send/sender.h"
#include "tcp/splice.h"
#include "tcp/timestamps.h"

namespace aceline::tcp {

class handshake;
class stack;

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

class connection final : public context {
public:
    // The profile must outlive the connection. A connection is opened once.
    connection(stack& tcp, application& owner, const profile& config);
    connection(const connection&) = delete;
    connection& operator=(const connection&) = delete;
    // One that is still open vanishes without a segment or an on_closed.
    ~connection();

    // The client whose share of the buffers it uses. These are called before it is opened or restored.
    void charge_to(const client_key& client);
    void charge_like(const connection& other);
    account_id account() const { return receiver_.account(); }

    // False, and it stays unopened, unless stack::available(route.key).
    bool connect(const packet::path& route, const open_options& options = {});
    // Holds a SYN of no connection, and absorbs its repeats, until accept(), abort() or the connect timeout.
    // Data on a SYN is not acknowledged, so its sender repeats it.
    void listen(const segment& syn, const packet::path& reply);
    void accept(const open_options& options = {});
    // Takes the place of listen() and accept(). It is established when `ack` is then delivered to it.
    void accept_cookie(const segment& ack, const packet::path& reply, const cookie& remembered);

    // Writing is allowed before the handshake ends, and always takes everything: keep to send_room(), or
    // feed(). After shutdown() or closing, what is written is discarded.
    void write(std::span<packet::slice> payload);
    void write(packet::slice payload) { write({&payload, 1}); }
    // False, and nothing is written, if the pool is empty.
    bool write_copy(wire::bytes payload);
    // What a source should write now to keep the path full. Ask again in on_send_progress.
    uint32_t send_room() const;
    uint32_t unsent() const { return sender_.queue().bytes(); }
    // Unsent or unacknowledged.
    uint32_t queued() const { return sender_.backlog().bytes; }
    // The owner writes what each of the two receives to the other, so each window follows the other's queue.
    // They may be one connection. This ends when either closes. Without it, data counts as consumed at once.
    void feed(connection& other) { splice::join(*this, other); }

    // Points the urgent pointer `ahead` bytes beyond what has been written (RFC 9293 section 3.8.5).
    void mark_urgent(uint32_t ahead);

    // A FIN follows what is queued.
    void shutdown();
    // A reset, now. For a held SYN, a refusal.
    void abort() { reset(close_reason::aborted); }
    void reset(close_reason reason);
    // A reset, once what is queued has been acknowledged.
    void abort_when_delivered();
    // Closes as `aborted` without a segment, and leaves the table at once.
    void abandon();

    tcp::state state() const { return state_; }
    // Opened, and not yet closed. A closed connection may still be waiting for its on_closed.
    bool is_open() const { return state_ != state::unopened && state_ != state::closed; }
    // The peer's initial sequence number, once its SYN or SYN/ACK has come.
    seq32 irs() const {
        return receiver_.rcv_nxt() - static_cast<uint32_t>(receiver_.bytes_received()) -
               (receiver_.fin_received() ? 2U : 1U);
    }
    // Only while its SYN is held, or awaits the ACK of ours.
    const syn_offer& peer_offer() const;
    // The payload of a full segment that we send; known from listen() on, or once established.
    uint32_t segment_payload() const { return sender_.mss(); }
    bool merges_across_marks() const { return ecn_.merges_across_marks(); }
    const ecn::feedback& feedback() const { return ecn_; }
    const sender& sending() const { return sender_; }
    application& owner() const { return owner_; }
    // How many bytes from `seq` on may be coalesced: only those that will be taken in order.
    uint32_t merge_room(seq32 seq) const {
        return is_receiving() && seq == receiver_.rcv_nxt() ? receiver_.rcv_wnd() : 0;
    }
    // All but the key and the hash may be changed.
    packet::path& writable_route() { return route_; }
    leg_report report() const;
    // Freezing changes nothing, and needs a stack that has been flushed. Restoring takes the place of
    // opening.
    void persist(snapshot& ar);

    // For an owner that stands in for another host, and so looks at segments before they are delivered.
    // Whether the segment's numbers show that it is the peer's, and not an old or a forged one.
    bool would_accept(const segment& arrived) const;
    // Whether they are at least close to ours, so that it is not of another connection with the same key.
    bool is_near(const segment& arrived) const;
    // The link-layer header has grown, and leaves less room.
    void narrow_route(uint16_t mtu);
    // Whether it is a keepalive or a window probe (RFC 9293 section 3.8.4).
    bool is_probe(const segment& arrived) const {
        namespace flag = wire::tcp_flag;
        return arrived.header.seq + 1 == receiver_.rcv_nxt() && arrived.length <= 1 &&
               (arrived.header.flags & (flag::syn | flag::rst | flag::fin | flag::ack)) == flag::ack &&
               state_ >= state::established;
    }
    // Whether a new connection's SYN should take this one's place: it has closed, or never sent an answer.
    bool is_superseded_by(const segment& syn) const {
        return state_ == state::closed || (state_ == state::syn_held && syn.header.seq != irs());
    }
    // After connect(): the peer's SYN/ACK is not acknowledged until release_handshake_ack(), so that its
    // application does not yet get the connection. Write nothing meanwhile.
    void withhold_handshake_ack() { withholds_ack_ = true; }
    void release_handshake_ack();
    // These three send at once, and do nothing unless the connection is synchronized.
    void send_probe();
    void answer_probe();
    // After a change of path, does not wait for a timer that has backed off.
    void retransmit_now();
    bool is_synchronized() const { return state_ >= state::established && state_ != state::closed; }
    duration silence() const { return coarse_now().since(liveness_.last_heard()); }

    // For the stack.
    // Runs `step`. If that finds no memory, this connection is reset and the worker goes on.
    template <class Step>
    void or_reset(Step step) {
        try {
            step();
        } catch (const std::bad_alloc&) {
            on_allocation_failure();
        }
    }
    void receive(segment& arrived);
    // False if the error is not believable.
    bool on_icmp(seq32 seq, icmp_error what, uint32_t mtu);
    void on_timer();
    void do_work();
    void send_queued();
    uint32_t buffers_held() const { return buffers_held_; }
    // What an arriving segment touches beyond this object: the other leg, and the oldest record in flight.
    void prefetch_neighbours() const;

    // The key of the leg that it is spliced to, or null.
    const wire::flow_key* other_leg() const { return splice_.joined() ? &splice_.other()->key() : nullptr; }
    // For the other leg's splice.
    splice& spliced() { return splice_; }
    coarse_time last_data() const { return liveness_.last_data(); }
    void reconsider_window();

private:
    bool is_receiving() const { return state_ >= state::established && state_ <= state::fin_wait_2; }
    bool takes_writes() const {
        return !sender_.fin_queued() && !reset_when_delivered_ && state_ != state::closed;
    }

    // connection.cc: closing
    void close(close_reason reason);
    void on_allocation_failure();
    void begin_time_wait();
    void release();
    void leave_table();
    void report_closed();
    void account_buffers();

    // open/connect.cc: the handshake
    void enter_table(const packet::path& route, tcp::state first);
    void choose_mss(const open_options& options);
    void adopt_offer(const syn_offer& offer);
    void send_syn();
    bool receive_in_handshake(const segment& arrived);
    void receive_further_syn(const segment& arrived);
    void receive_in_syn_sent(const segment& arrived);
    bool receive_in_syn_received(const segment& arrived);
    void establish(const wire::tcp_header& header, ecn::handshake_news news);
    void end_handshake();
    void acknowledge_syn_ack();
    void on_handshake_timeout();

    // input.cc: an arriving segment
    bool acceptable(const segment& arrived);
    void receive_reset(const segment& arrived);
    void receive_syn(const segment& arrived);
    void reject_old(const segment& arrived, counter reason);
    int8_t note_timestamp(const wire::tcp_header& header) {
        return has_timestamp(header) ? timestamps_.note(header) : int8_t{0};
    }
    std::optional<coarse_time> echoed_by(const wire::tcp_header& header) const {
        return has_timestamp(header) ? std::optional(timestamps_.echoed_by(header)) : std::nullopt;
    }
    void receive_ack(const segment& arrived);
    void receive_urgent(const wire::tcp_header& header);
    void refuse_payload(const segment& arrived);
    bool admit_payload(const segment& arrived);
    void receive_data(segment& arrived);
    void receive_out_of_order(segment& arrived, wire::sack_block duplicate);
    void hand_to_owner(std::span<packet::slice> payload, uint32_t length);
    void receive_fin();

    // transmit.cc: the headers of outgoing segments
    void transmit(const transmission& records);
    void count_retransmission();
    void schedule_ack();
    void send_ack(wire::sack_block duplicate = {}, ecn::packet_kind kind = ecn::packet_kind::pure_ack);
    void challenge(counter reason);
    void send_ack_limited(uint32_t per_second);
    void send_control(seq32 seq, uint16_t flags, ecn::packet_kind kind);
    void add_urgent_pointer(wire::tcp_header& header);
    void fill_header(wire::tcp_header& header, seq32 seq, uint16_t flags);
    ecn::departure departure_of(ecn::packet_kind kind) const {
        return {.kind = kind, .smoothed_rtt = sender_.rtt().smoothed()};
    }
    void emit(outgoing& segments, const ecn::departure& what);

    // snapshot.cc
    void resume(instant next_timer);

    // timers.cc
    void on_sender_timer();
    void watch_half_closed();
    instant check_liveness();

    // Every segment touches these.
    tcp::state state_ = state::unopened;
    bool progressed_ = false;    // data was sent or acknowledged since the owner was last told
    uint32_t buffers_held_ = 0;  // as the worker's budget last heard
    application& owner_;
    splice splice_;
    timestamps timestamps_;
    receiver receiver_;
    ecn::feedback ecn_;
    [[no_unique_address]] sender sender_;
    [[no_unique_address]] liveness liveness_;

    // These are for opening, closing and faults.
    close_reason close_reason_ = close_reason::finished;
    bool reset_when_delivered_ : 1 = false;
    bool in_table_ : 1 = false;
    bool active_open_ : 1 = false;
    bool ends_in_time_wait_ : 1 = false;
    bool withholds_ack_ : 1 = false;
    bool urgent_ : 1 = false;
    seq32 snd_up_;  // while `urgent_`
    uint32_t handshake_ack_timestamp_ = 0;
    challenge_limiter challenges_;
    uint32_t retransmissions_ = 0;
    handshake* handshake_ = nullptr;  // from opening until established
};

// With many flows, a connection is rarely in the cache when its segment arrives. The entry may be null, or a
// TIME-WAIT record: a prefetch cannot fault.
inline void prefetch_connection(const table_entry* entry) {
    const auto* start = reinterpret_cast<const char*>(entry);
#pragma GCC unroll 16
    for (size_t offset = 0; entry != nullptr && offset <= sizeof(connection); offset += RTE_CACHE_LINE_SIZE) {
        __builtin_prefetch(start + offset, 1);
    }
}

inline void splice::prefetch() const {
    prefetch_connection(other_);
}

inline void connection::prefetch_neighbours() const {
    splice_.prefetch();
    if (!sender_.records().empty()) {
        __builtin_prefetch(&sender_.records().front(), 1);
    }
}

}  // namespace aceline::tcp
