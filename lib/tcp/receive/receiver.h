// The receiving half of a connection: which payload it takes, in what order, and how much more it invites.
#pragma once

#include "tcp/context.h"
#include "tcp/receive/delayed_ack.h"
#include "tcp/receive/receive_window.h"
#include "tcp/splice.h"

namespace aceline::tcp {

class reassembly;

class receiver {
public:
    enum class admission : uint8_t { admitted, out_of_window, too_much_out_of_order, no_buffers };

    void start(const context& ctx, seq32 first, uint8_t window_scale);
    void set_advertised_mss(uint16_t mss) { advertised_mss_ = mss; }
    // Frees what waits beyond a hole.
    void drop_reassembly(const context& ctx);

    seq32 rcv_nxt() const { return rcv_nxt_; }
    uint32_t rcv_wnd() const { return window_.remaining(rcv_nxt_); }
    const receive_window& window() const { return window_; }
    uint64_t bytes_received() const { return bytes_received_; }
    bool fin_received() const { return fin_received_; }
    uint32_t buffers() const;
    delayed_ack& acks() { return acks_; }

    // A segment with payload goes through these, in this order.
    admission admit(const context& ctx, const splice& onward, const segment& arrived) const;
    // Cuts off what lies outside the window. Returns the part that was here already, for a D-SACK.
    wire::sack_block trim(segment& arrived);
    bool is_next(const segment& arrived) const {
        return arrived.header.seq == rcv_nxt_ && reassembly_ == nullptr;
    }
    // If it is the next:
    void plan_ack(context& ctx, const segment& arrived, duration rtt);
    // If it is not: where it waits for the hole before it to be filled.
    reassembly& out_of_order(const context& ctx);
    // `length` bytes in order are going to the owner. `rtt` is zero if unknown.
    void consume(const context& ctx, const splice& onward, uint32_t length, duration rtt);
    void consume_fin();

    // The window field of a segment that leaves now.
    uint16_t advertise(const context& ctx, const splice& onward) {
        return window_.offer(rcv_nxt_, wanted_window(ctx, onward), advertised_mss_);
    }
    // Whether the window has opened far enough to be worth an ACK of its own.
    bool has_window_update(const context& ctx, const splice& onward) const;
    // `duplicate`, unless empty, comes first as a D-SACK (RFC 2883).
    void add_sack_blocks(const context& ctx, wire::tcp_options& options, wire::sack_block duplicate) const;

    void persist(snapshot& ar, const context& ctx);

private:
    uint32_t wanted_window(const context& ctx, const splice& onward) const;

    reassembly* reassembly_ = nullptr;  // only while there is a hole
    uint64_t bytes_received_ = 0;
    [[no_unique_address]] receive_window window_;
    bool fin_received_ = false;
    uint16_t advertised_mss_ = 0;
    [[no_unique_address]] delayed_ack acks_;
    seq32 rcv_nxt_;
};

}  // namespace aceline::tcp
