// The receiving half of a connection: which payload it accepts, its reassembly, and the receive window.
#pragma once

#include "tcp/context.h"
#include "tcp/receive/delayed_ack.h"
#include "tcp/receive/receive_window.h"
#include "tcp/splice.h"

namespace aceline::tcp {

class reassembly;
struct inflow;

class receiver {
public:
    enum class admission : uint8_t { admitted, out_of_window, too_much_out_of_order, no_buffers };

    // The client on whose share of the buffers the connection draws.
    account_id account() const { return account_; }
    void set_account(account_id id) { account_ = id; }
    // `committed`: a SYN cookie has offered the profile's whole initial window already.
    void choose_opening_window(const context& ctx, bool committed);
    void start(seq32 first, uint8_t window_scale);
    void set_advertised_mss(uint16_t mss) { advertised_mss_ = mss; }
    // Frees what waits beyond a hole.
    void drop_reassembly(const context& ctx);
    // Frees all that it holds.
    void release(const context& ctx);

    seq32 rcv_nxt() const { return rcv_nxt_; }
    uint32_t rcv_wnd() const { return window_.remaining(rcv_nxt_); }
    const receive_window& window() const { return window_; }
    uint64_t bytes_received() const { return bytes_received_; }
    bool fin_received() const { return fin_received_; }
    uint32_t buffers() const;
    delayed_ack& acks() { return acks_; }

    // A segment with payload goes through these, in this order.
    admission admit(const context& ctx, const splice& onward, const segment& arrived);
    // Cuts off what lies outside the window. Returns the part that was here already, for a D-SACK.
    wire::sack_block trim(segment& arrived);
    // `echoed` is when we sent the timestamp that it echoes. `rtt` is the sender's lowest, or zero.
    void measure(context& ctx, const splice& onward, const segment& arrived,
                 std::optional<coarse_time> echoed, duration rtt);
    bool is_next(const segment& arrived) const {
        return arrived.header.seq == rcv_nxt_ && reassembly_ == nullptr;
    }
    // If it is the next:
    void plan_ack(context& ctx, const segment& arrived, duration rtt);
    // If it is not: where it waits for the hole before it to be filled.
    reassembly& out_of_order(const context& ctx);
    // `length` bytes in order are going to the owner.
    void consume(const context& ctx, const splice& onward, uint32_t length);
    void consume_fin(const context& ctx);

    // The other leg has sent some of what we passed on.
    void on_drained(const context& ctx, const splice& onward);
    // Stops counting an idle stream's window as promised. Returns when to check again.
    instant check_idle(const context& ctx, const splice& onward);

    // The window field of a segment that leaves now.
    uint16_t advertise(const context& ctx, const splice& onward);
    // Whether the window has opened far enough to be worth an ACK of its own.
    bool has_window_update(const context& ctx, const splice& onward) const;
    // `duplicate`, unless empty, comes first as a D-SACK (RFC 2883).
    void add_sack_blocks(const context& ctx, wire::tcp_options& options, wire::sack_block duplicate) const;

    void persist(snapshot& ar, const context& ctx);

private:
    uint32_t opening_window(const context& ctx) const;
    void tune(const context& ctx, const splice& onward);
    void end_inflow(const context& ctx);
    void count_promise(const context& ctx, const splice& onward);
    bool must_refuse_data(const context& ctx) const;
    bool withholds_window(const context& ctx, const splice& onward) const;
    uint32_t wanted_window(const context& ctx, const splice& onward) const;
    uint32_t within_budget(const context& ctx, const backlog& queued, uint32_t wanted) const;

    reassembly* reassembly_ = nullptr;  // only while there is a hole
    inflow* inflow_ = nullptr;          // only while a stream is arriving
    uint64_t bytes_received_ = 0;
    [[no_unique_address]] delayed_ack acks_;
    bool fin_received_ = false;
    seq32 rcv_nxt_;
    [[no_unique_address]] receive_window window_;
    bool refused_data_ = false;  // for lack of buffers, so we advertise no window until we can take it
    uint16_t advertised_mss_ = 0;
    account_id account_ = account_id::own;
};

}  // namespace aceline::tcp
