// What owners call, and the end of a connection.
#include "tcp/connection.h"

#include "tcp/open/handshake.h"
#include "tcp/stack.h"

namespace aceline::tcp {
namespace {

constexpr std::array<std::string_view, 11> state_names{
    "unopened",   "syn-held",   "syn-sent", "syn-received", "established", "fin-wait-1",
    "fin-wait-2", "close-wait", "closing",  "last-ack",     "closed"};

constexpr std::array<std::string_view, 11> close_reason_names{
    "finished",      "aborted",       "reset",
    "refused",       "unreachable",   "connect_timeout",
    "unresponsive",  "idle_timeout",  "half_closed_timeout",
    "out_of_memory", "protocol_error"};

}  // namespace

std::string_view name_of(close_reason reason) {
    return close_reason_names[static_cast<size_t>(reason)];
}

connection::connection(stack& tcp, application& owner, const profile& config)
    : context(tcp.env(), config), owner_(owner), sender_(tcp.memory()) {}

connection::~connection() {
    release();
    leave_table();
    env().budget.accounts().release(account());
}

void connection::charge_to(const client_key& client) {
    receiver_.set_account(env().budget.accounts().open(client));
}

void connection::charge_like(const connection& other) {
    env().budget.accounts().retain(other.account());
    env().budget.accounts().release(account());
    receiver_.set_account(other.account());
}

void connection::write(std::span<packet::slice> payload) {
    if (!takes_writes()) {
        return;
    }
    or_reset([&] { sender_.write(*this, payload); });
    account_buffers();
    if (state_ >= state::established) {
        schedule();
    }
}

bool connection::write_copy(wire::bytes payload) try {
    ring_queue<packet::slice> copies(env().memory);
    while (!payload.empty()) {
        packet::slice& copy = copies.emplace_back(blank_slice(env().buffers));
        if (copy.owner() == nullptr) {
            return false;
        }
        const uint32_t whole_segment = segment_payload() >= 512 ? segment_payload() : UINT32_MAX;
        copy.append(payload.first(std::min<size_t>({payload.size(), copy.room_after(), whole_segment})));
        payload = payload.subspan(copy.size());
    }
    for (; !copies.empty(); copies.pop_front()) {
        write({&copies.front(), 1});
    }
    return true;
} catch (const std::bad_alloc&) {
    return false;
}

// The owner is asked again as soon as this has been sent, so two super-segments are enough.
uint32_t connection::send_room() const {
    if (!takes_writes() || (buffers_held_ != 0 && env().budget.room_for(account(), buffers_held_) == 0)) {
        return 0;
    }
    constexpr uint32_t ahead = 128 * 1024;
    return std::min(ahead - std::min(ahead, unsent()),
                    config().max_buffer - std::min(config().max_buffer, queued()));
}

void connection::shutdown() {
    if (takes_writes()) {
        sender_.queue_fin();
        if (state_ >= state::established) {
            schedule();
        }
    }
}

void connection::abort_when_delivered() {
    reset_when_delivered_ = true;
    if (sender_.all_delivered()) {
        abort();
    } else if (is_open()) {
        liveness_.on_data(coarse_now());
        watch_half_closed();
    }
}

void connection::abandon() {
    close(close_reason::aborted);
    leave_table();
}

void connection::reset(close_reason reason) {
    if (!is_open()) {
        return;
    }
    constexpr uint16_t flags = wire::tcp_flag::rst | wire::tcp_flag::ack;
    if (state_ == state::syn_held) {
        env().send_stateless(route_, {.ack = receiver_.rcv_nxt(), .flags = flags});
    } else if (state_ != state::syn_sent) {
        send_control(sender_.snd_nxt(), flags, ecn::packet_kind::reset);
    }
    count(counter::resets_sent, state_ != state::syn_sent ? 1 : 0);
    close(reason);
}

void connection::close(close_reason reason) {
    if (is_open()) {
        state_ = state::closed;
        close_reason_ = reason;
        release();
        schedule();
    }
}

void connection::on_allocation_failure() {
    count(counter::allocation_failures);
    reset(close_reason::out_of_memory);
}

void connection::release() {
    end_handshake();
    receiver_.release(*this);
    sender_.release(*this);
    account_buffers();
    stop_waiting();
    splice_.leave(*this);
}

void connection::leave_table() {
    if (in_table_) {
        in_table_ = false;
        env().table.erase(*this);
    }
}

void connection::begin_time_wait() {
    time_wait_record& record = env().time_waits.begin(route_);
    record.snd_nxt = sender_.snd_nxt();
    record.rcv_nxt = receiver_.rcv_nxt();
    record.timestamps = uses_timestamps();
    record.timestamp_offset = timestamps_.offset();
    record.peer_timestamp = timestamps_.newest();
    record.window = static_cast<uint16_t>(receiver_.rcv_wnd() >> receiver_.window().scale());
    record.ace = ecn_.final_ace();
    if (const auto values = ecn_.final_option_values()) {
        record.has_option = true;
        record.option_values = *values;
    }
}

void connection::report_closed() {
    const bool lingers = in_table_ && ends_in_time_wait_;
    leave_table();
    if (lingers) {
        or_reset([this] { begin_time_wait(); });
    }
    count(counter::closed);
    owner_.on_closed(*this, close_reason_);
}

void connection::account_buffers() {
    env().budget.set_held(account(), buffers_held_, sender_.backlog().buffers + receiver_.buffers());
}

void connection::do_work() {
    if (state_ == state::closed) [[unlikely]] {
        report_closed();
        return;
    }
    if (state_ < state::established) [[unlikely]] {
        if (handshake_->owes_syn()) {
            send_syn();
        }
        return;
    }
    send_queued();
    if (receiver_.acks().due()) {
        send_ack();
    }
    account_buffers();
    if (std::exchange(progressed_, false)) {
        splice_.tell_of_progress();
        owner_.on_send_progress(*this);
    }
}

void connection::reconsider_window() {
    receiver_.on_drained(*this, splice_);
    if (is_receiving() && !receiver_.acks().due() && receiver_.has_window_update(*this, splice_)) {
        schedule_ack();
    }
}

leg_report connection::report() const {
    const uint64_t acknowledged = sender_.sequence().bytes_acknowledged();
    const bool measured =
        sender_.rtt().known() || acknowledged != 0 || (is_open() && state_ >= state::established);
    const cc::algorithm intended =
        cc::resolve(config().cc, {splice_.joins_another_than(*this), config().ecn.sce});
    return {
        .key = key(),
        .state = state_names[static_cast<size_t>(state_)],
        .feedback = ecn_.negotiated(),
        .congestion = (measured ? sender_.control().in_use() : intended).name(),
        .fallbacks = ecn_.fallbacks(),
        .received = ecn_.received(),
        .reported = ecn_.reported(),
        .reported_not_ect_bytes = ecn_.reported_not_ect_bytes(acknowledged),
        .bytes_received = receiver_.bytes_received(),
        .bytes_acknowledged = acknowledged,
        .retransmissions = retransmissions_,
        .rtt = sender_.rtt().smoothed(),
        .min_rtt = sender_.rtt().minimum(),
        .congestion_window = measured ? sender_.control().cwnd() : 0,
        .send_window = sender_.sequence().snd_wnd(),
        .receive_window = receiver_.rcv_wnd(),
        .in_flight = sender_.records().empty() ? 0 : sender_.in_flight(),
        .unsent = unsent(),
        .mss = segment_payload(),
        .shim = route_.prefix.shim(),
    };
}

}  // namespace aceline::tcp
