// Which segments a connection accepts (RFC 9293 section 3.10.7.4, RFC 5961, RFC 7323 section 5).
#include "tcp/connection.h"
#include "tcp/stack.h"

namespace aceline::tcp {

void connection::receive(segment& arrived) {
    if (state_ < state::established || state_ == state::closed) [[unlikely]] {
        if (state_ == state::syn_held) {
            receive_while_held(arrived);
            return;
        }
        if (state_ == state::syn_sent) {
            receive_in_syn_sent(arrived);
            return;
        }
        if (state_ == state::closed) {
            count(counter::drop_closed, arrived.marks.packets);
            return;
        }
        if (!receive_in_syn_received(arrived)) {
            return;
        }
    }
    if (!acceptable(arrived)) [[unlikely]] {
        return;
    }
    last_heard_ = stack_.coarse_now_;
    keepalives_sent_ = 0;
    if (ecn_.must_ack_before(arrived.marks)) {
        send_ack();
    }
    receive_ack(arrived, note_timestamp(arrived.header));
    if (state_ == state::closed || (arrived.length != 0 && !may_hold(arrived))) [[unlikely]] {
        return;
    }
    if (ecn_.on_segment(ecn_context(), arrived.header, arrived.marks,
                        arrived.length != 0 || segments_unacknowledged_ != 0)) {
        ack_due_ = true;
    }
    if (arrived.length != 0 || arrived.header.has(wire::tcp_flag::fin)) {
        receive_data(arrived);
    }
    // After the owner's writes, so that the other leg has sent before we work out our window.
    if (ack_due_) {
        schedule();
    }
}

bool connection::acceptable(const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if ((header.flags & (flag::syn | flag::rst | flag::ack)) != flag::ack) [[unlikely]] {
        if (header.has(flag::rst)) {
            receive_reset(arrived);
        } else if (header.has(flag::syn)) {
            receive_syn(arrived);
        } else {
            count(counter::drop_bad_ack, arrived.marks.packets);
        }
        return false;
    }
    // A segment without the agreed timestamp is let in: some stacks leave it off their keepalives.
    constexpr duration paws_lifetime = 24 * 24h;
    if ((options_ & header.options.present & wire::tcp_option::timestamps) != 0 &&
        timestamp_before(header.options.timestamp, recent_timestamp_)) [[unlikely]] {
        if (stack_.coarse_now_.since(last_heard_) < paws_lifetime) {
            reject_old(arrived, counter::drop_old_timestamp);
            return false;
        }
        recent_timestamp_ = newest_timestamp_ = header.options.timestamp;
    }
    if (header.seq != receive_next_) [[unlikely]] {
        if (header.seq.after(later(window_.edge(), receive_next_))) {
            challenge(counter::drop_out_of_window);
            return false;
        }
        if (header.seq.before(receive_next_) && !arrived.end().after(receive_next_)) {
            reject_old(arrived, counter::drop_duplicate);
            return false;
        }
    }
    if (!header.ack.within(unacknowledged_, outstanding() + 1)) [[unlikely]] {
        // RFC 5961 section 5.2; nor can it be from before our first byte.
        const uint64_t lag = unacknowledged_.since(header.ack);
        if (lag > std::min<uint64_t>(largest_send_window_, bytes_acknowledged_ + (fin_sent_ ? 1 : 0))) {
            challenge(counter::drop_bad_ack);
            return false;
        }
    }
    return true;
}

// RFC 5961 section 3.2.
void connection::receive_reset(const segment& arrived) {
    if (arrived.header.seq == receive_next_) {
        count(counter::resets_received);
        // With every byte across, it only answers our FIN: the peer has left TIME-WAIT (RFC 9293
        // section 3.10.7.4).
        if (fin_received_ && fin_sent_ && queued() == 0) {
            close(close_reason::finished);
        } else {
            close(dialled_ && state_ == state::syn_received ? close_reason::refused : close_reason::reset);
        }
    } else if (state_ != state::syn_held &&
               arrived.header.seq.within(receive_next_, window_.remaining(receive_next_))) {
        challenge(counter::drop_bad_reset);
    } else {
        count(counter::drop_bad_reset);
    }
}

// RFC 5961 section 4.2, unless it is the SYN/ACK again because our ACK was lost.
void connection::receive_syn(const segment& arrived) {
    const wire::tcp_header& header = arrived.header;
    const bool repeated = dialled_ && bytes_received_ == 0 && bytes_acknowledged_ == 0 &&
                          header.seq == peer_.isn && header.has(wire::tcp_flag::ack) &&
                          header.ack == unacknowledged_;
    if (!repeated) {
        challenge(counter::drop_unexpected_syn);
    } else if (ecn_.on_syn_ack(ecn_context(), header, arrived.marks).must_reset) {
        reset(close_reason::protocol_error);
    } else {
        acknowledge_syn_ack();
    }
}

void connection::reject_old(const segment& arrived, counter reason) {
    const seq32 start = arrived.header.seq;
    if (arrived.end() == start) {
        // A probe lies just before the window. Any other old ACK was merely overtaken.
        if (reason == counter::drop_duplicate && start + 1 == receive_next_) {
            last_heard_ = stack_.coarse_now_;
            count(reason);
            // Probes must be answered (RFC 9293 section 3.8.6.1), even if challenges are switched off.
            send_ack_limited(std::max(stack_.limits_.challenge_acks_per_second, 1U));
        } else {
            count(reason);
        }
        return;
    }
    count(reason, arrived.marks.packets);
    const bool had_some = start.before(receive_next_);
    if (had_some && arrived.length > 1) {
        ecn_.on_duplicate_data(ecn_context(), arrived.header);
    }
    quick_acks_ = quick_ack_count;
    send_ack({start, had_some ? earlier(arrived.end(), receive_next_) : start});
}

// Limited for each connection (RFC 5961 section 7), which also ends ACK wars.
void connection::challenge(counter reason) {
    count(reason);
    send_ack_limited(stack_.limits_.challenge_acks_per_second);
}

void connection::send_ack_limited(uint32_t per_second) {
    const coarse_time now = stack_.coarse_now_;
    if (per_second == 0 || (now.before(next_challenge_) && next_challenge_.since(now) <= 1s)) {
        return;
    }
    next_challenge_ = now + duration{1s} / per_second;
    count(counter::challenge_acks);
    send_ack({}, ecn::packet_kind::plain_ack);
}

// RFC 7323 section 4.3. Returns how the timestamp compares with the newest before it.
int8_t connection::note_timestamp(const wire::tcp_header& header) {
    if ((options_ & header.options.present & wire::tcp_option::timestamps) == 0) {
        return 0;
    }
    const uint32_t timestamp = header.options.timestamp;
    if (!header.seq.after(last_ack_sent_) && !timestamp_before(timestamp, recent_timestamp_)) {
        recent_timestamp_ = timestamp;
    }
    if (timestamp_before(timestamp, newest_timestamp_)) {
        return -1;
    }
    return std::exchange(newest_timestamp_, timestamp) == timestamp ? 0 : 1;
}

}  // namespace aceline::tcp
