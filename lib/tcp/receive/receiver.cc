#include "tcp/receive/receiver.h"

#include "tcp/receive/reassembly.h"

namespace aceline::tcp {
namespace {

// A buffer costs a flow at least this much of its window, however little it holds.
constexpr uint32_t least_buffer_charge = 512;
// What a flow may hold even when buffers are scarce, so that those that move data keep moving.
constexpr uint32_t assured_buffers = 8;

uint32_t minus_or_zero(uint32_t from, uint32_t amount) {
    return from - std::min(from, amount);
}

void trim_front(segment& arrived, uint32_t length) {
    arrived.header.seq += length;
    arrived.length -= length;
    while (length != 0 && length >= arrived.payload.front().size()) {
        length -= arrived.payload.front().size();
        arrived.payload = arrived.payload.subspan(1);
    }
    if (length != 0) {
        arrived.payload.front().drop_front(length);
    }
}

void trim_back(segment& arrived, uint32_t length) {
    arrived.header.flags &= static_cast<uint16_t>(~wire::tcp_flag::fin);
    arrived.length -= length;
    while (length != 0 && length >= arrived.payload.back().size()) {
        length -= arrived.payload.back().size();
        arrived.payload = arrived.payload.first(arrived.payload.size() - 1);
    }
    if (length != 0) {
        arrived.payload.back().drop_back(length);
    }
}

}  // namespace

void receiver::start(const context& ctx, seq32 first, uint8_t window_scale) {
    rcv_nxt_ = first;
    window_.start(first, ctx.config().initial_receive_window, window_scale, ctx.now());
}

void receiver::drop_reassembly(const context& ctx) {
    if (reassembly_ != nullptr) {
        ctx.env().memory.destroy(std::exchange(reassembly_, nullptr));
    }
}

uint32_t receiver::buffers() const {
    return reassembly_ != nullptr ? reassembly_->buffers() : 0;
}

receiver::admission receiver::admit(const context& ctx, const splice& onward, const segment& arrived) const {
    if (fin_received_ || !arrived.header.seq.before(window_.edge())) [[unlikely]] {
        return admission::out_of_window;
    }
    const bool beyond_hole = arrived.header.seq.after(rcv_nxt_);
    if (beyond_hole && reassembly_ != nullptr &&
        reassembly_->buffers() >= std::min(ctx.config().max_out_of_order,
                                           window_.target() / least_buffer_charge + assured_buffers)) {
        return admission::too_much_out_of_order;
    }
    if (ctx.env().budget.spent() && (beyond_hole || onward.other_backlog().buffers != 0)) [[unlikely]] {
        return admission::no_buffers;
    }
    return admission::admitted;
}

wire::sack_block receiver::trim(segment& arrived) {
    wire::sack_block duplicate;
    if (arrived.header.seq.before(rcv_nxt_)) [[unlikely]] {
        duplicate = {arrived.header.seq, rcv_nxt_};
        trim_front(arrived, rcv_nxt_.since(arrived.header.seq));
    }
    if (const seq32 end = arrived.header.seq + arrived.length;
        arrived.length != 0 && end.after(window_.edge())) [[unlikely]] {
        trim_back(arrived, std::min(arrived.length, end.since(window_.edge())));
        acks_.make_due();
    }
    return duplicate;
}

void receiver::plan_ack(context& ctx, const segment& arrived, duration rtt) {
    if (acks_.on_data({.segments = arrived.marks.packets,
                       .large = arrived.length >= advertised_mss_ / 2U,
                       .closes_window = rcv_wnd() < arrived.length + advertised_mss_},
                      ctx.now(), rtt)) {
        ctx.wake_at(acks_.deadline());
    }
}

reassembly& receiver::out_of_order(const context& ctx) {
    if (reassembly_ == nullptr) {
        reassembly_ = ctx.env().memory.make<reassembly>(ctx.env().memory);
    }
    return *reassembly_;
}

void receiver::consume(const context& ctx, const splice& onward, uint32_t length, duration rtt) {
    window_.tune(rcv_nxt_, onward.other_backlog().unsent_bytes, ctx.now(), rtt != 0s ? rtt : 100ms,
                 ctx.config());
    rcv_nxt_ += length;
    bytes_received_ += length;
    ctx.count(counter::bytes_received, length);
}

void receiver::consume_fin() {
    rcv_nxt_ += 1;
    fin_received_ = true;
    acks_.make_due();
}

uint32_t receiver::wanted_window(const context& ctx, const splice& onward) const {
    uint32_t wanted = window_.target();
    const backlog queued = onward.other_backlog();
    if (onward.joined()) {
        const uint32_t waiting = std::max(queued.unsent_bytes, queued.unsent_buffers * least_buffer_charge);
        const uint32_t charged = std::max(queued.bytes, queued.buffers * least_buffer_charge);
        wanted = std::min(minus_or_zero(wanted, waiting), minus_or_zero(ctx.config().max_buffer, charged));
    }
    const uint64_t usable =
        std::max(ctx.env().budget.spare(), minus_or_zero(assured_buffers, queued.buffers));
    wanted = static_cast<uint32_t>(std::min<uint64_t>(wanted, usable * advertised_mss_));
    return queued.buffers == 0 ? std::max(wanted, window_.least()) : wanted;
}

// While the other leg has plenty left to send, an update would only draw a trickle of small bursts.
bool receiver::has_window_update(const context& ctx, const splice& onward) const {
    const uint32_t half = window_.target() / 2;
    return onward.other_backlog().unsent_bytes <= half && rcv_wnd() <= half &&
           window_.worth_update(rcv_nxt_, wanted_window(ctx, onward), advertised_mss_);
}

void receiver::add_sack_blocks(const context& ctx, wire::tcp_options& options,
                               wire::sack_block duplicate) const {
    if (duplicate.start != duplicate.end) [[unlikely]] {
        options.sack[options.sack_count++] = duplicate;
    }
    if (reassembly_ != nullptr) [[unlikely]] {
        reassembly_->describe(options, ctx.uses_timestamps() ? 3 : 4);
    }
}

}  // namespace aceline::tcp
