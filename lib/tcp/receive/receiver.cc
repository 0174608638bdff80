#include "tcp/receive/receiver.h"

#include "tcp/receive/inflow.h"
#include "tcp/receive/reassembly.h"

namespace aceline::tcp {
namespace {

// A buffer costs a flow at least this much of its window, however little it holds.
constexpr uint32_t least_buffer_charge = 512;
// A connection counts as receiving a stream from each multiple of this many bytes, until it falls silent.
constexpr uint32_t stream_bytes = 8192;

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

uint32_t receiver::opening_window(const context& ctx) const {
    const uint64_t affordable = uint64_t{ctx.env().budget.opening_window(account_)} * ctx.route().mtu;
    const uint32_t configured = ctx.config().initial_receive_window;
    return account_ == account_id::own ? configured
                                       : static_cast<uint32_t>(std::min<uint64_t>(configured, affordable));
}

void receiver::choose_opening_window(const context& ctx, bool committed) {
    window_.set_target(committed ? ctx.config().initial_receive_window : opening_window(ctx));
}

void receiver::start(seq32 first, uint8_t window_scale) {
    rcv_nxt_ = first;
    window_.start(first, window_scale);
}

void receiver::release(const context& ctx) {
    drop_reassembly(ctx);
    end_inflow(ctx);
}

void receiver::drop_reassembly(const context& ctx) {
    if (reassembly_ != nullptr) {
        ctx.env().memory.destroy(std::exchange(reassembly_, nullptr));
    }
}

uint32_t receiver::buffers() const {
    return reassembly_ != nullptr ? reassembly_->buffers() : 0;
}

receiver::admission receiver::admit(const context& ctx, const splice& onward, const segment& arrived) {
    if (fin_received_ || !arrived.header.seq.before(window_.edge())) [[unlikely]] {
        return admission::out_of_window;
    }
    const bool beyond_hole = arrived.header.seq.after(rcv_nxt_);
    if (beyond_hole && reassembly_ != nullptr &&
        reassembly_->buffers() >= std::min(ctx.config().max_out_of_order,
                                           std::max(window_.target(), rcv_wnd()) / least_buffer_charge + 8)) {
        return admission::too_much_out_of_order;
    }
    if (!must_refuse_data(ctx)) [[likely]] {
        return admission::admitted;
    }
    // A flow whose other leg has run empty may take the next segment, or a hole could never be filled.
    buffer_budget& budget = ctx.env().budget;
    if (!beyond_hole && onward.other_backlog().buffers == 0 &&
        (reassembly_ != nullptr || !budget.is_overdrawn(account_))) {
        return admission::admitted;
    }
    if (onward.other_backlog().unsent_bytes == 0) {
        budget.note_shortage();
    }
    refused_data_ = true;
    return admission::no_buffers;
}

bool receiver::must_refuse_data(const context& ctx) const {
    return ctx.env().budget.is_overdrawn(account_) || ctx.env().budget.spent();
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

void receiver::measure(context& ctx, const splice& onward, const segment& arrived,
                       std::optional<coarse_time> echoed, duration rtt) {
    if (inflow_ == nullptr) {
        if (fin_received_ ||
            (bytes_received_ % stream_bytes + arrived.length < stream_bytes && is_next(arrived))) {
            return;
        }
        inflow_ = ctx.env().memory.make<inflow>(rcv_nxt_ - onward.other_backlog().unsent_bytes, ctx.now(),
                                                rtt != 0s ? rtt : duration{100ms});
        ++ctx.env().budget.accounts()[account_].busy_legs;
        ctx.wake_at(check_idle(ctx, onward));
    }
    inflow_->last_arrival = ctx.now();
    if (echoed) {
        inflow_->tuner.rtt().on_echo(*echoed, ctx.coarse_now());
    } else {
        inflow_->tuner.rtt().on_data(arrived.end(), window_.edge(), ctx.now());
    }
    if (reassembly_ != nullptr) [[unlikely]] {
        inflow_->tuner.on_out_of_order(std::min(arrived.end().since(rcv_nxt_), buffers() * advertised_mss_));
        tune(ctx, onward);
    }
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

void receiver::consume(const context& ctx, const splice& onward, uint32_t length) {
    if (inflow_ != nullptr) {
        tune(ctx, onward);
        inflow_->waits.on_arrival(rcv_nxt_ + (length + 1) / 2, ctx.now());
    }
    rcv_nxt_ += length;
    bytes_received_ += length;
    ctx.count(counter::bytes_received, length);
}

void receiver::consume_fin(const context& ctx) {
    rcv_nxt_ += 1;
    fin_received_ = true;
    acks_.make_due();
    end_inflow(ctx);
}

void receiver::on_drained(const context& ctx, const splice& onward) {
    if (inflow_ == nullptr) {
        return;
    }
    tune(ctx, onward);
    if (const auto timed =
            inflow_->waits.on_passed(rcv_nxt_ - onward.other_backlog().unsent_bytes, ctx.now())) {
        onward.report_wait(timed->wait, std::max(timed->bytes / advertised_mss_, 1U));
    }
}

void receiver::tune(const context& ctx, const splice& onward) {
    window_tuner& tuner = inflow_->tuner;
    const uint32_t waiting = onward.other_backlog().unsent_bytes;
    tuner.observe(rcv_nxt_ - waiting, waiting == 0);
    const profile& config = ctx.config();
    const uint32_t size =
        tuner.period_is_over(ctx.now())
            ? tuner.end_period(window_.target(), ctx.now(), {advertised_mss_, config.initial_receive_window},
                               onward.other_outlet())
            : tuner.within_period(window_.target());
    window_.set_target(std::min(size, std::max(config.max_buffer, config.initial_receive_window)));
}

instant receiver::check_idle(const context& ctx, const splice& onward) {
    if (inflow_ == nullptr) {
        return never;
    }
    const duration silence = ctx.now() - inflow_->last_arrival;
    const duration patience = 500ms + 4 * inflow_->tuner.rtt().get();
    if (silence < patience) {
        return inflow_->last_arrival + patience;
    }
    // A peer could hold buffers for ever by leaving a hole. What we have only SACKed may be discarded (RFC
    // 2018 section 8).
    buffer_budget& budget = ctx.env().budget;
    if (silence >= buffer_budget::reclaim_after && budget.has_had_its_share(budget.accounts()[account_])) {
        drop_reassembly(ctx);
    }
    if (reassembly_ != nullptr || onward.other_backlog().unsent_bytes != 0) {
        budget.set_promised(account_, inflow_->promised, 0);
        return ctx.now() + std::min<duration>(silence, 10s);
    }
    end_inflow(ctx);
    window_.set_target(std::max(window_.target(), opening_window(ctx)));
    return never;
}

void receiver::end_inflow(const context& ctx) {
    if (inflow_ != nullptr) {
        ctx.env().budget.set_promised(account_, inflow_->promised, 0);
        --ctx.env().budget.accounts()[account_].busy_legs;
        ctx.env().memory.destroy(std::exchange(inflow_, nullptr));
    }
}

// A sender cannot use much more of a window than it has lately, so only that part is counted. Data that is
// consumed as it comes needs no buffers.
void receiver::count_promise(const context& ctx, const splice& onward) {
    if (inflow_ != nullptr) {
        const uint32_t expected = onward.joined() ? std::min(rcv_wnd(), inflow_->tuner.demand()) : 0;
        ctx.env().budget.set_promised(
            account_, inflow_->promised,
            minus_or_zero(expected / advertised_mss_, buffers() + buffer_budget::first_flight));
    }
}

// A sender whose data is dropped in silence gives up in the end, but it waits for a shut window for ever. The
// edge stays where it was, so that what is on its way is still acceptable.
bool receiver::withholds_window(const context& ctx, const splice& onward) const {
    return refused_data_ && must_refuse_data(ctx) && onward.other_backlog().buffers != 0;
}

uint16_t receiver::advertise(const context& ctx, const splice& onward) {
    refused_data_ = withholds_window(ctx, onward);
    if (refused_data_) [[unlikely]] {
        return 0;
    }
    count_promise(ctx, onward);
    const seq32 edge = window_.edge();
    const uint16_t field = window_.offer(rcv_nxt_, wanted_window(ctx, onward), advertised_mss_);
    if (window_.edge() != edge) {
        count_promise(ctx, onward);
    }
    return field;
}

uint32_t receiver::wanted_window(const context& ctx, const splice& onward) const {
    uint32_t wanted = window_.target();
    const backlog queued = onward.other_backlog();
    if (onward.joined()) {
        const uint32_t waiting = std::max(queued.unsent_bytes, queued.unsent_buffers * least_buffer_charge);
        const uint32_t charged = std::max(queued.bytes, queued.buffers * least_buffer_charge);
        wanted = std::min(minus_or_zero(wanted, waiting), minus_or_zero(ctx.config().max_buffer, charged));
    }
    wanted = within_budget(ctx, queued, wanted);
    // The window scale rounds down, which must not shut the window of a flow that has nothing left to send.
    const bool starved = queued.buffers == 0 || (queued.unsent_bytes == 0 && wanted >= advertised_mss_);
    return starved ? std::max(wanted, window_.least()) : wanted;
}

uint32_t receiver::within_budget(const context& ctx, const backlog& queued, uint32_t wanted) const {
    buffer_budget& budget = ctx.env().budget;
    const uint32_t in_window = buffers() + (inflow_ != nullptr ? inflow_->promised : 0);
    const uint32_t claim = in_window + queued.buffers;
    const uint64_t affordable =
        uint64_t{advertised_mss_} * std::max(in_window + budget.room_for(account_, claim),
                                             minus_or_zero(buffer_budget::assured_buffers, queued.buffers));
    if (wanted <= affordable) [[likely]] {
        return wanted;
    }
    const bool is_held_back =
        inflow_ != nullptr && queued.unsent_bytes == 0 && inflow_->tuner.demand() > affordable;
    if (is_held_back && budget.is_below_share(account_, 2 * claim)) {
        budget.note_shortage();
    }
    return static_cast<uint32_t>(affordable);
}

bool receiver::has_window_update(const context& ctx, const splice& onward) const {
    if (refused_data_) [[unlikely]] {
        return !withholds_window(ctx, onward);
    }
    if (rcv_wnd() < window_.least() + advertised_mss_ &&
        window_.unblocks(rcv_nxt_, wanted_window(ctx, onward), advertised_mss_)) [[unlikely]] {
        return true;
    }
    const auto gain = [&] { return window_.gain_from(rcv_nxt_, wanted_window(ctx, onward)); };
    const uint32_t half = window_.target() / 2;
    const uint32_t segment = std::min<uint32_t>(advertised_mss_, half);
    // Most of the buffer is in flight here, so an update that came late would leave the other leg idle.
    if (inflow_ != nullptr && inflow_->tuner.rtt().get() >= 1ms) {
        return gain() >= std::max(segment, std::min(half / 4, rcv_wnd()));
    }
    // While the other leg has plenty left to send, an update would only draw a trickle of small bursts.
    return onward.other_backlog().unsent_bytes <= half && rcv_wnd() <= half &&
           gain() >= std::max(segment, rcv_wnd());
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
