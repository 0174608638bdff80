// What to send and when: within the peer's window, the congestion window, the pacing rate and the port's
// room.
#include "tcp/connection.h"
#include "tcp/reassembly.h"
#include "tcp/recovery.h"
#include "tcp/stack.h"

namespace aceline::tcp {
namespace {

// A queue that signals at 5 ms or more does not notice such bursts, and each burst costs as much as several
// segments.
constexpr duration pacing_quantum = 1ms;
// Together they bound a burst to 250 microseconds of data, as Prague asks.
constexpr duration fine_pacing_quantum = 200us;
constexpr duration pacing_credit = 50us;
// What a sender may make up when the poll that it waited for came late. Without it, polls would cap the rate.
constexpr duration late_poll_credit = 2ms;

constexpr uint32_t accecn_option_room = 12;

}  // namespace

uint32_t connection::in_flight() const {
    if (recovery_ == nullptr) {
        return outstanding();
    }
    const uint32_t gone = recovery_->board.sacked_bytes() + recovery_->board.lost_bytes() +
                          recovery_->duplicate_acks * segment_payload();
    return outstanding() - std::min(outstanding(), gone);
}

uint32_t connection::congestion_window() const {
    return recovery_ != nullptr && recovery_->now_in == recovery::phase::fast ? recovery_->reduction.window()
                                                                              : congestion_.window();
}

uint32_t connection::usable_window() const {
    return send_window_ - std::min(send_window_, outstanding());
}

uint32_t connection::timestamp_now() const {
    return stack_.coarse_now_.raw + timestamp_offset_;
}

void connection::send_queued() {
    const instant now = stack_.now_;
    while (!unsent_.empty() || fin_queued_ != fin_sent_ ||
           (recovery_ != nullptr && recovery_->board.lost_bytes() != 0)) {
        if (flight_.empty() && stack_.coarse_now_.since(last_data_) > profile_.timeouts.min_rto)
            [[unlikely]] {
            congestion_.on_restart(stack_.coarse_now_.since(last_data_), rtt_.rto(profile_.timeouts.min_rto));
        }
        const uint32_t window = congestion_window();
        const uint32_t flying = in_flight();
        const uint32_t budget = window - std::min(window, flying);
        if (next_send_at_ > now) {
            limited_this_round_ = limited_this_round_ || flying >= window / 2;
            held_by_pacer_ = true;
            stack_.pacer_.add(*this, next_send_at_);
            return;
        }
        const uint32_t room = stack_.output_.room_for(route_);
        if (room == 0) {
            held_by_pacer_ = false;
            stack_.line_for(route_.port()).push_back(*this);
            return;
        }
        // With nothing in flight no ACK will come, so one segment may always go.
        if (!send_burst(room, flying == 0 ? std::max(budget, segment_payload()) : budget)) {
            break;
        }
    }
    held_by_pacer_ = false;
    if (flight_.empty() && !unsent_.empty() && alarm_ != alarm::window_probe) {
        set_alarm(alarm::window_probe, rto());
    }
}

// False if nothing could be sent.
bool connection::send_burst(uint32_t most, uint32_t budget) {
    // The initial window goes at once: pacing it would only delay short answers. But an L4S queue would
    // mark such a burst, and end slow start in its first round.
    const bool pacing =
        profile_.pacing && rtt_.known() && (bytes_acknowledged_ != 0 || congestion_.in_use().is_l4s());
    double rate = 0;
    if (pacing) {
        rate = congestion_.pacing_rate(rtt_.smoothed(), in_flight());
        const cc::algorithm control = congestion_.in_use();
        const bool shallow_queue = profile_.ecn.sce || control.is_l4s() || control.wants_dctcp_echo();
        const double quantum = rate * to_seconds(shallow_queue ? fine_pacing_quantum : pacing_quantum);
        if (quantum < outgoing::max_length) {
            most = std::clamp(static_cast<uint32_t>(quantum) / segment_payload(), 1U, most);
        }
    }
    uint32_t sent = 0;
    if (recovery_ != nullptr && recovery_->board.lost_bytes() != 0) [[unlikely]] {
        const uint32_t position = recovery_->board.next_lost();
        sent = std::min(flight_.at(position).length(), segment_payload()) <= budget ? resend(position) : 0;
    } else {
        sent = send_new(most, budget);
    }
    // In slow start, half a window in flight will fill the next one.
    const bool slow_start = congestion_.window() < congestion_.slow_start_threshold();
    limited_this_round_ = limited_this_round_ || budget < sent + segment_payload() ||
                          (slow_start && outstanding() > congestion_.window() / 2);
    if (sent == 0) {
        return false;
    }
    if (recovery_ != nullptr) {
        recovery_->reduction.on_sent(sent);
    }
    if (pacing) {
        const duration credit = held_by_pacer_ ? late_poll_credit : pacing_credit;
        next_send_at_ = std::max(next_send_at_, stack_.now_ - credit) + from_seconds(sent / rate);
    }
    return true;
}

// Returns the sequence space sent.
uint32_t connection::send_new(uint32_t most, uint32_t budget) {
    const bool idle = flight_.empty();
    const uint32_t first = flight_.tail();
    const seq32 start = send_next_;
    const uint32_t usable = usable_window();
    uint32_t limit = segment_payload();
    if (ecn_.next_data_goes_alone()) [[unlikely]] {
        limit = std::min(limit, mtu_.payload() - accecn_option_room);
        most = 1;
    } else if (const uint32_t probe = mtu_.probe_size(stack_.coarse_now_);
               probe != 0 && probe <= segment_limit_ && recovery_ == nullptr && unsent() >= 4 * probe &&
               std::min(usable, congestion_.window()) >= 4 * probe && unsent_.next_size(probe) == probe)
        [[unlikely]] {
        limit = budget = probe;
        most = 1;
        mtu_.on_probe_sent(start + probe);
    }
    // Small segments hold a buffer each, so they may number only a few times what full ones would.
    const uint32_t window = std::max(congestion_.window(), outstanding());
    if (uint64_t{flight_.size()} * segment_payload() > uint64_t{4} * window + segment_payload())
        [[unlikely]] {
        limited_this_round_ = true;
        budget = 0;
    }
    most = std::min<uint32_t>(most, outgoing::max_slices);
    uint32_t room = std::min({budget, usable, outgoing::max_length});
    // RFC 9293 section 3.8.6.2.1: a segment is cut to fit the window only when no ACK is coming to widen it.
    limit = idle && usable != 0 ? std::min(limit, usable) : limit;
    for (; most != 0 && !unsent_.empty(); --most) {
        const uint32_t size = unsent_.next_size(limit);
        if (size > room) {
            break;
        }
        if (unsent_.must_copy_for(size)) [[unlikely]] {
            count(counter::bytes_copied, size);
        }
        const sent_segment& sent = flight_.push(unsent_.take(size, stack_.buffers_), send_next_, stack_.now_);
        sent.payload.prefetch_for_sending();
        send_next_ += sent.length();
        room -= sent.length();
    }
    if (fin_queued_ && !fin_sent_ && unsent_.empty()) {
        flight_.push({}, send_next_, stack_.now_);
        send_next_ += 1;
        fin_sent_ = true;
        state_ = state_ == state::established ? state::fin_wait_1 : state::last_ack;
        watch_half_closed();
    }
    if (send_next_ == start) {
        return 0;
    }
    send_records(first, flight_.tail(), ecn::packet_kind::data);
    progressed_ = true;
    if (idle) {
        last_data_ = stack_.coarse_now_;
        backoff_ = 0;
    }
    if (idle || alarm_ == alarm::tail_probe) {
        restart_alarm();
    }
    return send_next_.since(start);
}

uint32_t connection::resend(uint32_t position) {
    scoreboard& board = recovery_->board;
    if (flight_.at(position).payload.size() > segment_payload()) [[unlikely]] {
        mtu_.on_probe_lost(stack_.coarse_now_);
        board.lose_oversized(segment_payload());
        position = board.next_lost();
    }
    const uint32_t length = flight_.at(position).length();
    board.note_resent(position, stack_.now_);
    if (auto& undo = recovery_->undo; undo && recovery_->now_in != recovery::phase::open) {
        if (undo->resent_bytes == 0) {
            undo->first_timestamp = timestamp_now();
        }
        undo->resent_bytes += length;
    }
    ++retransmissions_;
    count(counter::retransmissions);
    send_records(position, position + 1, ecn::packet_kind::retransmission);
    if (position == flight_.head()) {
        set_alarm(alarm::retransmit, rto());
    }
    return length;
}

// Data segments keep their full size, so that they cross between legs one for one: SACK blocks, and the
// AccECN option where it does not fit, travel on pure ACKs.
void connection::send_records(uint32_t first, uint32_t end, ecn::packet_kind kind) {
    std::array<const packet::slice*, outgoing::max_slices> slices;
    ecn::departure what = departure_of(kind);
    what.segments = 0;
    uint16_t flags = wire::tcp_flag::ack;
    for (uint32_t position = first; position != end; ++position) {
        const sent_segment& record = flight_.at(position);
        if (record.is_fin()) {
            flags |= wire::tcp_flag::fin;
        } else {
            slices[what.segments++] = &record.payload;
            what.bytes += record.payload.size();
            what.largest = std::max<uint32_t>(what.largest, record.payload.size());
        }
    }
    const uint32_t spare = mtu_.payload() - std::min(mtu_.payload(), what.largest);
    what.option_space = std::min(wire::tcp_option_space, timestamps_length() + (spare & ~3U));
    if (spare < accecn_option_room && ecn_.option_due()) {
        send_ack();
    }
    outgoing data{.payload = std::span(slices).first(what.segments), .length = what.bytes};
    if (what.segments == 0) {
        what = departure_of(ecn::packet_kind::fin);
    } else if (end == flight_.tail() && unsent_.empty()) {
        flags |= wire::tcp_flag::psh;
    }
    fill_header(data.header, flight_.at(first).seq, flags);
    emit(data, what);
}

void connection::send_ack(wire::sack_block duplicate, ecn::packet_kind kind) {
    outgoing ack;
    fill_header(ack.header, send_next_, wire::tcp_flag::ack);
    wire::tcp_options& options = ack.header.options;

    if (has(wire::tcp_option::sack_permitted)) {
        if (duplicate.start != duplicate.end) [[unlikely]] {
            options.sack[options.sack_count++] = duplicate;
        }
        if (reassembly_ != nullptr) [[unlikely]] {
            reassembly_->describe(options, has(wire::tcp_option::timestamps) ? 3 : 4);
        }
    }
    emit(ack, departure_of(kind));
}

void connection::send_control(seq32 seq, uint16_t flags, ecn::packet_kind kind) {
    outgoing control;
    fill_header(control.header, seq, flags);
    emit(control, departure_of(kind));
}

void connection::fill_header(wire::tcp_header& header, seq32 seq, uint16_t flags) {
    header.source_port = key().local_port;
    header.destination_port = key().remote_port;
    header.seq = seq;
    header.ack = last_ack_sent_ = receive_next_;
    header.flags = flags;
    header.window = window_.offer(receive_next_, wanted_window(), offered_mss_);
    header.options.present = options_ & wire::tcp_option::timestamps;
    header.options.timestamp = timestamp_now();
    header.options.timestamp_echo = recent_timestamp_;
    ack_due_ = false;
    ack_at_ = never;
    segments_unacknowledged_ = 0;
}

void connection::emit(outgoing& segments, const ecn::departure& what) {
    segments.mark = ecn_.stamp(ecn_context(), segments.header, what);
    segments.dscp = ecn_.dscp(profile_.ecn, route_.dscp);
    segments.cwr_on_first_only = ecn_.negotiated() == ecn::mode::classic;
    count(counter::segments_sent, what.segments);
    stack_.output_.send(route_, segments);
}

}  // namespace aceline::tcp
