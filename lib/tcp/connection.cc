// What owners call, and the end of a connection.
#include "tcp/connection.h"

#include "tcp/reassembly.h"
#include "tcp/stack.h"
#include "tcp/time_wait.h"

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

connection::connection(stack& home, application& owner, const profile& config)
    : table_entry(false),
      stack_(home),
      owner_(owner),
      profile_(config),
      unsent_(home.memory()),
      flight_(home.memory()) {}

connection::~connection() {
    release();
    if (in_table_) {
        stack_.table_.erase(*this);
    }
}

ecn::context connection::ecn_context() const {
    return {profile_.ecn, stack_.ecn_, key().remote_address, stack_.now_};
}

void connection::count(counter which, uint64_t amount) const {
    stack_.count(which, amount);
}

void connection::schedule() {
    if (!list_hook<has_work>::linked()) {
        stack_.with_work_.push_back(*this);
    }
}

void connection::write(std::span<packet::slice> payload) {
    if (fin_queued_ || reset_when_delivered_ || state_ == state::closed) {
        return;
    }
    const uint32_t compact_up_to = std::max(segment_payload(), 1024U);
    uint32_t copied = 0;
    for (packet::slice& part : payload) {
        copied += unsent_.push(std::move(part), compact_up_to);
    }
    count(counter::bytes_copied, copied);
    account_buffers();
    if (state_ >= state::established) {
        schedule();
    }
}

bool connection::write_copy(wire::bytes payload) {
    ring_queue<packet::slice> copies(stack_.memory_);
    while (!payload.empty()) {
        packet::slice& copy = copies.emplace_back(blank_slice(stack_.buffers_));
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
}

// The owner is asked again as soon as this has been sent, so two super-segments are enough.
uint32_t connection::send_room() const {
    const bool scarce = buffers_accounted_ != 0 && stack_.spare_buffers() == 0;
    if (fin_queued_ || reset_when_delivered_ || state_ == state::closed || scarce) {
        return 0;
    }
    constexpr uint32_t ahead = 128 * 1024;
    return std::min(ahead - std::min(ahead, unsent()),
                    profile_.max_buffer - std::min(profile_.max_buffer, queued()));
}

void connection::feed(connection& partner) {
    for (connection* leg : {this, &partner}) {
        if (leg->partner_ != nullptr) {
            std::exchange(leg->partner_, nullptr)->partner_ = nullptr;
        }
    }
    partner_ = &partner;
    partner.partner_ = this;
}

void connection::shutdown() {
    if (!fin_queued_ && !reset_when_delivered_ && state_ != state::closed) {
        fin_queued_ = true;
        if (state_ >= state::established) {
            schedule();
        }
    }
}

void connection::abort() {
    reset(close_reason::aborted);
}

void connection::abort_when_delivered() {
    reset_when_delivered_ = true;
    if (all_delivered()) {
        abort();
    } else if (is_open()) {
        last_data_ = stack_.coarse_now_;
        watch_half_closed();
    }
}

void connection::abandon() {
    close(close_reason::aborted);
    if (in_table_) {
        in_table_ = false;
        stack_.table_.erase(*this);
    }
}

void connection::reset(close_reason reason) {
    if (!is_open()) {
        return;
    }
    if (state_ == state::syn_held) {
        stack_.send_stateless(route_,
                              {.ack = receive_next_, .flags = wire::tcp_flag::rst | wire::tcp_flag::ack});
    } else if (state_ != state::syn_sent) {
        send_control(send_next_, wire::tcp_flag::rst | wire::tcp_flag::ack, ecn::packet_kind::reset);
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

void connection::release() {
    drop_recovery();
    if (reassembly_ != nullptr) {
        stack_.memory_.destroy(std::exchange(reassembly_, nullptr));
    }
    unsent_.clear();
    flight_.clear();
    account_buffers();
    timer::cancel();
    if (waits_for_room()) {
        stack_.line_for(route_.port()).remove(*this);
    }
    stack_.pacer_.remove(*this);
    if (connection* partner = std::exchange(partner_, nullptr); partner != nullptr && partner != this) {
        partner->partner_ = nullptr;
        partner->on_partner_progress();
    }
}

void connection::report_closed() {
    if (in_table_) {
        in_table_ = false;
        stack_.table_.erase(*this);
        if (ends_in_time_wait_) {
            time_wait_record& record = stack_.begin_time_wait(route_);
            record.send_next = send_next_;
            record.receive_next = receive_next_;
            record.timestamps = has(wire::tcp_option::timestamps);
            record.timestamp_offset = timestamp_offset_;
            record.peer_timestamp = newest_timestamp_;
            record.window = static_cast<uint16_t>(window_.remaining(receive_next_) >> window_.scale());
            record.ace = ecn_.final_ace();
            if (const auto values = ecn_.final_option_values()) {
                record.has_option = true;
                record.option_values = *values;
            }
        }
    }
    count(counter::closed);
    owner_.on_closed(*this, close_reason_);
}

void connection::account_buffers() {
    const uint32_t held = buffers_in_queues() + (reassembly_ != nullptr ? reassembly_->buffers() : 0);
    stack_.buffers_held_ += held - std::exchange(buffers_accounted_, held);
}

void connection::do_work() {
    if (state_ == state::closed) [[unlikely]] {
        report_closed();
        return;
    }
    if (state_ < state::established) [[unlikely]] {
        if (next_send_at_ == never) {
            send_syn();
        }
        return;
    }
    send_queued();
    if (ack_due_) {
        send_ack();
    }
    account_buffers();
    if (progressed_) {
        progressed_ = false;
        if (partner_ != nullptr) {
            partner_->on_partner_progress();
        }
        owner_.on_send_progress(*this);
    }
}

leg_report connection::report() const {
    const bool measured =
        rtt_.known() || bytes_acknowledged_ != 0 || (is_open() && state_ >= state::established);
    return {
        .key = key(),
        .state = state_names[static_cast<size_t>(state_)],
        .feedback = ecn_.negotiated(),
        .congestion = (measured ? congestion_.in_use() : profile_.cc.congestion).name(),
        .fallbacks = ecn_.fallbacks(),
        .received = ecn_.received(),
        .reported = ecn_.reported(),
        .reported_not_ect_bytes = ecn_.reported_not_ect_bytes(bytes_acknowledged_),
        .bytes_received = bytes_received_,
        .bytes_acknowledged = bytes_acknowledged_,
        .retransmissions = retransmissions_,
        .rtt = rtt_.smoothed(),
        .min_rtt = rtt_.minimum(),
        .congestion_window = measured ? congestion_.window() : 0,
        .send_window = send_window_,
        .receive_window = window_.remaining(receive_next_),
        .in_flight = flight_.empty() ? 0 : in_flight(),
        .unsent = unsent(),
        .mss = segment_payload(),
    };
}

}  // namespace aceline::tcp
