// What to send and when: within the peer's window, the congestion window, the pacing rate and the port's
// room.
#include "tcp/send/sender.h"

#include "tcp/recovery/recovery.h"

namespace aceline::tcp {
namespace {

constexpr duration longest_l4s_queue = 4ms;
// Longer than the pauses of a video player, which gains most from starting at the rate that it had.
constexpr duration model_lifetime = 20s;

}  // namespace

void sender::establish(const context& ctx, const ecn::feedback& ecn, const wire::tcp_header& header,
                       const handshake_result& agreed) {
    if (agreed.rtt) {
        rtt_.add(*agreed.rtt);
    } else if (agreed.timed_out) {
        rtt_.on_handshake_without_sample();
    }
    sequence_.establish(header, agreed.window_scale);
    congestion_.set_proxied(agreed.proxied);
    const uint32_t segments = agreed.one_segment ? 1 : ctx.config().cc.initial_window;
    congestion_.choose_control(ctx, ecn, {mss(), segments, rtt_.smoothed()});
    congestion_.start_round(snd_nxt());
}

duration sender::forget_stale_model(const context& ctx, const ecn::feedback& ecn, duration idle) {
    if (!control().is_allocated() || !control().about().samples_rate) {
        return 24h;
    }
    if (idle < model_lifetime || !queue_.empty() || !flight_.empty()) {
        return idle < model_lifetime ? model_lifetime - idle : model_lifetime;
    }
    congestion_.choose_control(ctx, ecn, {mss(), ctx.config().cc.initial_window, rtt_.minimum()});
    return 24h;
}

void sender::release(const context& ctx) {
    drop_recovery(ctx);
    congestion_.drop_sampler(ctx);
    queue_.clear();
    flight_.clear();
}

void sender::write(const context& ctx, std::span<packet::slice> payload) {
    const uint32_t compact_up_to = std::max(mss(), 1024U);
    uint32_t copied = 0;
    for (packet::slice& part : payload) {
        copied += queue_.push(std::move(part), compact_up_to);
    }
    ctx.count(counter::bytes_copied, copied);
}

uint32_t sender::in_flight() const {
    const uint32_t outstanding = sequence_.outstanding();
    return recovery_ == nullptr ? outstanding
                                : outstanding - std::min(outstanding, recovery_->bytes_gone(mss()));
}

bool sender::has_losses() const {
    return recovery_ != nullptr && recovery_->board().lost_bytes() != 0;
}

uint32_t sender::cwnd() const {
    const bool reducing =
        recovery_ != nullptr && recovery_->in(recovery::phase::fast) && !control().about().samples_rate;
    return reducing ? recovery_->reduction().cwnd() : congestion_.cwnd();
}

transmission sender::next_transmission(context& ctx, const ecn::feedback& ecn, coarse_time last_data) {
    if (queue_.empty() && !owes_fin() && !has_losses()) {
        stop_sending(ctx);
        return {};
    }
    const bool dormant = control().is_dormant() && recovery_ == nullptr &&
                         queue_.bytes() + sequence_.outstanding() <=
                             std::min(congestion_.cwnd(), ctx.config().cc.initial_window * mss());
    if (const duration min_rto = ctx.config().timeouts.min_rto;
        flight_.empty() && !dormant && ctx.coarse_now().since(last_data) > min_rto) [[unlikely]] {
        congestion_.control().on_restart(ctx.coarse_now().since(last_data), rtt_.rto(min_rto));
    }
    const uint32_t flying = in_flight();
    if (pacing_.next_send_at() > ctx.now()) {
        // A window's pacing rate is the window's doing. A model's is not.
        congestion_.note_cwnd_limited(flying >= cwnd() / 2 && !control().about().samples_rate);
        pacing_.set_waiting(true);
        ctx.env().pacer.add(ctx, pacing_.next_send_at());
        return {};
    }
    uint32_t room = ctx.env().out.room_for(ctx.route());
    // The waiting line is first come, first served. A sparse flow must reach the AQM, which lets it pass.
    if (room == 0 && !ctx.waits_for_room() &&
        ctx.env().out.has_room_for_sparse(ctx.route(), queue_.bytes() < mss() && !has_losses()))
        [[unlikely]] {
        room = 1;
    }
    if (room == 0) {
        pacing_.set_waiting(false);
        ctx.env().line_for(ctx.route().port()).push_back(ctx);
        return {};
    }
    const uint32_t most =
        control().about().follows_shaper && !dormant ? std::min(room, room_in_shaper(ctx)) : room;
    if (most == 0) {
        return {};
    }
    // With nothing in flight no ACK will come, so one segment may always go.
    const uint32_t window = cwnd();
    const uint32_t budget = window - std::min(window, flying);
    const transmission next = next_burst(ctx, ecn, most, flying == 0 ? std::max(budget, mss()) : budget);
    if (!next) {
        stop_sending(ctx);
    }
    return next;
}

// In segments. With none, the pacer wakes us when there is likely to be some.
uint32_t sender::room_in_shaper(context& ctx) {
    cc::shaping port = ctx.env().out.shaping_of(ctx.route());
    congestion_.control().on_shaping(port);
    if (port.rate == 0) {
        return UINT32_MAX;
    }
    if (control().about().is_l4s) {
        // L4S needs a queue long enough to be marked. Only a fall in the rate makes one of this length.
        const auto bound =
            std::max(static_cast<uint32_t>(port.rate * to_seconds(longest_l4s_queue)), 4 * mss());
        port.room = std::max(port.room, bound - std::min(bound, port.queued));
    }
    if (port.room == 0) {
        pacing_.set_waiting(false);
        ctx.env().pacer.add(ctx, ctx.now() + std::max<duration>(port.retry, 1us));
    }
    return port.room == 0 ? 0 : std::max(port.room / mss(), 1U);
}

// There is nothing to send, or a window is full.
void sender::stop_sending(context& ctx) {
    pacing_.set_waiting(false);
    if (flight_.empty() && !queue_.empty() && timer_.running() != timer_kind::persist) {
        set_timer(ctx, timer_kind::persist, rto(ctx));
    }
    // On a proxy an empty queue means that the other leg has nothing for us. A full receive window says as
    // little of the path.
    if (congestion_.samples_rate() && in_flight() + mss() <= cwnd() && !has_losses()) {
        congestion_.on_app_limited(in_flight());
    }
}

// At most `most` segments, and `budget` bytes.
transmission sender::next_burst(context& ctx, const ecn::feedback& ecn, uint32_t most, uint32_t budget) {
    cc::pace pace;
    if (ctx.config().pacing && rtt_.known() && !control().is_dormant()) {
        pace = congestion_.control().pace_for(
            {rtt_.smoothed(), in_flight(), sequence_.bytes_acknowledged() == 0});
        if (pace.rate != 0 && pace.burst < outgoing::max_length) {
            most = std::clamp(static_cast<uint32_t>(pace.burst) / mss(), 1U, most);
        }
    }
    transmission next;
    if (!has_losses()) [[likely]] {
        next = take_new(ctx, ecn, most, budget);
    } else if (const uint32_t position = recovery_->board().next_lost();
               std::min(flight_.at(position).length(), mss()) <= budget) {
        next = take_again(ctx, position);
    }
    // In slow start, half a window in flight will fill the next one.
    congestion_.note_cwnd_limited(
        budget < next.length + mss() ||
        (control().in_slow_start() && sequence_.outstanding() > control().cwnd() / 2));
    if (next && recovery_ != nullptr) {
        recovery_->reduction().on_sent(next.length);
    }
    if (next && pace.rate != 0) {
        pacing_.on_sent(next.length, pace.rate, ctx.now());
    }
    return next;
}

// Moves segments from the queue to the flight.
transmission sender::take_new(context& ctx, const ecn::feedback& ecn, uint32_t most, uint32_t budget) {
    const bool idle = flight_.empty();
    const uint32_t first = flight_.tail();
    const seq32 start = snd_nxt();
    const uint32_t usable = sequence_.usable_window();
    uint32_t limit = mss();
    if (ecn.next_data_goes_alone()) [[unlikely]] {
        limit = std::min(limit, mtu_.payload() - accecn_option_room);
        most = 1;
    } else if (const uint32_t probe = mtu_.probe_size(ctx.coarse_now());
               probe != 0 && recovery_ == nullptr && queue_.bytes() >= 4 * probe &&
               std::min(usable, congestion_.cwnd()) >= 4 * probe && queue_.next_size(probe) == probe)
        [[unlikely]] {
        limit = budget = probe;
        most = 1;
        mtu_.on_probe_sent(start + probe);
    }
    // Small segments hold a buffer each, so they may number only a few times what full ones would.
    const uint32_t window = std::max(congestion_.cwnd(), sequence_.outstanding());
    if (uint64_t{flight_.size()} * mss() > uint64_t{4} * window + mss()) [[unlikely]] {
        congestion_.note_cwnd_limited(true);
        budget = 0;
    }
    most = std::min<uint32_t>(most, outgoing::max_slices);
    uint32_t room = std::min({budget, usable, outgoing::max_length});
    // RFC 9293 section 3.8.6.2.1: a segment is cut to fit the window only when no ACK is coming to widen it.
    limit = idle && usable != 0 ? std::min(limit, usable) : limit;
    for (; most != 0 && !queue_.empty(); --most) {
        const uint32_t size = queue_.next_size(limit);
        if (size > room) {
            break;
        }
        if (queue_.must_copy_for(size)) [[unlikely]] {
            ctx.count(counter::bytes_copied, size);
        }
        const sent_segment& sent = flight_.push(queue_.take(size, ctx.env().buffers), snd_nxt(), ctx.now());
        sent.payload.prefetch_for_sending();
        sequence_.on_sent(sent.length());
        room -= sent.length();
    }
    if (owes_fin() && queue_.empty()) {
        flight_.push({}, snd_nxt(), ctx.now());
        sequence_.on_fin_sent();
    }
    if (snd_nxt() == start) {
        return {};
    }
    congestion_.on_sent(ctx, sequence_, flight_, in_flight());
    if (idle) {
        timer_.clear_backoff();
    }
    if (idle || timer_.running() == timer_kind::tail_probe) {
        restart_timer(ctx);
    }
    return {.first = first, .end = flight_.tail(), .length = snd_nxt().since(start), .after_idle = idle};
}

}  // namespace aceline::tcp
