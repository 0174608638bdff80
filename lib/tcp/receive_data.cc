// Payload and FIN on their way to the owner, when to acknowledge them, and how much more to invite.
#include "tcp/connection.h"
#include "tcp/reassembly.h"
#include "tcp/stack.h"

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

// Data that is refused is as good as lost, so its marks do not count.
bool connection::may_hold(const segment& arrived) {
    if (fin_received_ || !arrived.header.seq.before(window_.edge())) [[unlikely]] {
        count(counter::drop_out_of_window, arrived.marks.packets);
        ack_due_ = true;
        schedule();
        return false;
    }
    const bool beyond_hole = arrived.header.seq.after(receive_next_);
    if (beyond_hole && reassembly_ != nullptr &&
        reassembly_->buffers() >=
            std::min(profile_.max_out_of_order, window_.target() / least_buffer_charge + assured_buffers)) {
        count(counter::drop_out_of_order_limit, arrived.marks.packets);
        send_ack();
        return false;
    }
    if (stack_.buffers_held_ >= stack_.limits_.buffers &&
        (beyond_hole || (partner_ != nullptr && partner_->buffers_in_queues() != 0))) [[unlikely]] {
        count(counter::drop_no_buffers, arrived.marks.packets);
        return false;
    }
    return true;
}

void connection::receive_data(segment& arrived) {
    wire::sack_block duplicate;
    if (arrived.header.seq.before(receive_next_)) [[unlikely]] {
        duplicate = {arrived.header.seq, receive_next_};
        trim_front(arrived, receive_next_.since(arrived.header.seq));
    }
    if (const seq32 end = arrived.header.seq + arrived.length;
        arrived.length != 0 && end.after(window_.edge())) [[unlikely]] {
        trim_back(arrived, std::min(arrived.length, end.since(window_.edge())));
        ack_due_ = true;
    }
    if (arrived.header.seq != receive_next_ || reassembly_ != nullptr || duplicate.start != duplicate.end)
        [[unlikely]] {
        receive_out_of_order(arrived, duplicate);
        return;
    }
    if (arrived.length != 0) {
        owe_ack(arrived);
        hand_to_owner(arrived.payload, arrived.length);
    }
    if (arrived.header.has(wire::tcp_flag::fin) && is_open()) {
        receive_fin();
    }
}

// Also takes what arrives in order while there is a hole, or is partly old. Each is acknowledged at once (RFC
// 5681 section 4.2).
void connection::receive_out_of_order(segment& arrived, wire::sack_block duplicate) {
    if (fin_received_) {
        challenge(counter::drop_out_of_window);
        return;
    }
    if (reassembly_ == nullptr) {
        reassembly_ = stack_.memory_.make<reassembly>(stack_.memory_);
    }
    const bool beyond_hole = arrived.header.seq != receive_next_;
    count(counter::out_of_order, beyond_hole ? arrived.marks.packets : 0);
    duplicate = reassembly_->insert(arrived.header.seq, arrived.payload).value_or(duplicate);
    if (arrived.header.has(wire::tcp_flag::fin)) {
        reassembly_->fin = arrived.header.seq + arrived.length;
    }
    const std::optional<seq32> fin = reassembly_->fin;
    reassembly::slice_list ready = reassembly_->take_from(receive_next_);
    account_buffers();
    for (auto part = ready.begin(); part != ready.end() && is_open(); ++part) {
        hand_to_owner({&*part, 1}, part->size());
    }
    if (!is_open()) {
        return;
    }
    if (fin == receive_next_ || (reassembly_->empty() && !(fin && fin->after(receive_next_)))) {
        stack_.memory_.destroy(std::exchange(reassembly_, nullptr));
        account_buffers();
    }
    quick_acks_ = quick_ack_count;
    if (fin == receive_next_) {
        receive_fin();
        return;
    }
    // Without SACK, the sender counts one duplicate ACK for each segment that was coalesced.
    const bool counts_acks = beyond_hole && !has(wire::tcp_option::sack_permitted);
    for (uint32_t left = counts_acks ? arrived.marks.packets : 1; left > 0; --left) {
        send_ack(duplicate);
    }
}

void connection::hand_to_owner(std::span<packet::slice> payload, uint32_t length) {
    window_.tune(receive_next_, partner_ != nullptr ? partner_->unsent() : 0, stack_.now_,
                 rtt_.known() ? rtt_.smoothed() : 100ms, profile_);
    receive_next_ += length;
    bytes_received_ += length;
    last_data_ = stack_.coarse_now_;
    count(counter::bytes_received, length);
    owner_.on_data(*this, payload);
}

void connection::receive_fin() {
    if (fin_received_) {
        challenge(counter::drop_out_of_window);
        return;
    }
    receive_next_ += 1;
    fin_received_ = true;
    last_data_ = stack_.coarse_now_;
    ack_due_ = true;
    const bool last = state_ == state::fin_wait_2;
    state_ = state_ == state::established ? state::close_wait : state::closing;
    if (last) {
        send_ack();
    } else {
        watch_half_closed();
    }
    owner_.on_fin(*this);
    if (last) {
        ends_in_time_wait_ = true;
        close(close_reason::finished);
    }
}

// Every second segment is acknowledged by the end of its burst (RFC 9293 section 3.8.6.3), and so are the
// first few large ones, which a sender with a small window is waiting on.
void connection::owe_ack(const segment& arrived) {
    segments_unacknowledged_ =
        static_cast<uint8_t>(std::min(segments_unacknowledged_ + arrived.marks.packets, 255));
    if (segments_unacknowledged_ >= 2 || window_.remaining(receive_next_) < arrived.length + offered_mss_) {
        ack_due_ = true;
    } else if (quick_acks_ != 0 && arrived.length >= offered_mss_ / 2U) {
        quick_acks_ = (quick_acks_ - 1) & 7;
        ack_due_ = true;
    } else if (!ack_due_) {
        ack_at_ = stack_.now_ + std::clamp<duration>(rtt_.smoothed() / 4, 2ms, 25ms);
        wake_at(ack_at_);
    }
}

uint32_t connection::wanted_window() const {
    uint32_t wanted = window_.target();
    uint32_t held = 0;
    if (partner_ != nullptr) {
        held = partner_->buffers_in_queues();
        const uint32_t waiting =
            std::max(partner_->unsent(), partner_->unsent_.buffers() * least_buffer_charge);
        const uint32_t charged = std::max(partner_->queued(), held * least_buffer_charge);
        wanted = std::min(minus_or_zero(wanted, waiting), minus_or_zero(profile_.max_buffer, charged));
    }
    const uint64_t buffers = std::max(stack_.spare_buffers(), minus_or_zero(assured_buffers, held));
    wanted = static_cast<uint32_t>(std::min<uint64_t>(wanted, buffers * offered_mss_));
    return held == 0 ? std::max(wanted, window_.least()) : wanted;
}

// While the other leg has plenty left to send, an update would only draw a trickle of small bursts.
void connection::on_partner_progress() {
    const bool backed_up = partner_ != nullptr && partner_->unsent() > window_.target() / 2;
    if (state_ >= state::established && state_ <= state::fin_wait_2 && !ack_due_ && !backed_up &&
        window_.remaining(receive_next_) <= window_.target() / 2 &&
        window_.worth_update(receive_next_, wanted_window(), offered_mss_)) {
        ack_due_ = true;
        schedule();
    }
}

}  // namespace aceline::tcp
