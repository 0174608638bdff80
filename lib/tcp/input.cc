// An arriving segment, step by step as in RFC 9293 section 3.10.7.4, with RFC 5961 and RFC 7323 section 5.
#include "tcp/connection.h"
#include "tcp/open/syn_options.h"
#include "tcp/receive/reassembly.h"

namespace aceline::tcp {

void connection::receive(segment& arrived) {
    if (state_ < state::established || state_ == state::closed) [[unlikely]] {
        if (state_ == state::closed) {
            count(counter::drop_closed, arrived.marks.packets);
            return;
        }
        if (!receive_in_handshake(arrived)) {
            return;
        }
    }
    if (!acceptable(arrived)) [[unlikely]] {
        return;
    }
    liveness_.on_segment(coarse_now());
    if (ecn_.must_ack_before(arrived.marks)) {
        send_ack();
    }
    receive_ack(arrived);
    if (arrived.header.has(wire::tcp_flag::urg)) [[unlikely]] {
        receive_urgent(arrived.header);
    }
    if (state_ == state::closed || (arrived.length != 0 && !admit_payload(arrived))) [[unlikely]] {
        return;
    }
    if (ecn_.on_segment(ecn_context(), arrived.header, arrived.marks,
                        arrived.length != 0 || receiver_.acks().has_unacknowledged_data())) {
        receiver_.acks().make_due();
    }
    if (arrived.length != 0 || arrived.header.has(wire::tcp_flag::fin)) {
        receive_data(arrived);
    }
    // After the owner's writes, so that the other leg has sent before we work out our window.
    if (receiver_.acks().due()) {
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
    if (has_timestamp(header) && timestamps_.fails_paws(header)) [[unlikely]] {
        constexpr duration paws_lifetime = 24 * 24h;  // RFC 7323 section 5.5
        if (coarse_now().since(liveness_.last_heard()) < paws_lifetime) {
            reject_old(arrived, counter::drop_old_timestamp);
            return false;
        }
        timestamps_.restart_from(header.options.timestamp);
    }
    if (const seq32 rcv_nxt = receiver_.rcv_nxt(); header.seq != rcv_nxt) [[unlikely]] {
        if (header.seq.after(rcv_nxt + receiver_.rcv_wnd())) {
            challenge(counter::drop_out_of_window);
            return false;
        }
        if (header.seq.before(rcv_nxt) && !arrived.end().after(rcv_nxt)) {
            reject_old(arrived, counter::drop_duplicate);
            return false;
        }
    }
    if (!sender_.sequence().is_acceptable(header.ack)) [[unlikely]] {
        challenge(counter::drop_bad_ack);
        return false;
    }
    return true;
}

// The tests of acceptable() and of the handshake, without their answers. A probe, and a repeat of the latest
// segment, also pass: both name RCV.NXT exactly.
bool connection::is_near(const segment& arrived) const {
    const wire::tcp_header& header = arrived.header;
    if (state_ == state::syn_sent) {
        return header.has(wire::tcp_flag::ack) && header.ack == sender_.snd_nxt();
    }
    if (header.has(wire::tcp_flag::syn)) {
        return header.seq == irs();
    }
    constexpr uint32_t reach = 1U << 24;
    return would_accept(arrived) ||
           (header.seq.within(receiver_.rcv_nxt() - reach, 2 * reach) &&
            (!header.has(wire::tcp_flag::ack) || header.ack.within(sender_.snd_una() - reach, 2 * reach)));
}

void connection::narrow_route(uint16_t mtu) {
    if (mtu < route_.mtu) {
        route_.mtu = mtu;
        if (is_synchronized()) {
            or_reset([&] { sender_.on_too_big(*this, mtu); });
        }
        sender_.fit_payload(mtu - header_overhead(route_) - timestamps_length());
    }
}

bool connection::would_accept(const segment& arrived) const {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    const seq32 rcv_nxt = receiver_.rcv_nxt();
    if (state_ == state::syn_sent) {
        return header.has(flag::ack) ? header.ack == sender_.snd_nxt() && header.has(flag::syn | flag::rst)
                                     : arrived.opens();
    }
    if (!is_open()) {
        return false;
    }
    if (header.has(flag::rst)) {
        return header.seq == rcv_nxt;
    }
    if (header.has(flag::syn)) {
        return state_ < state::established && header.seq == irs();
    }
    const bool ack_fits = state_ < state::established ? header.ack == sender_.snd_nxt()
                                                      : sender_.sequence().is_acceptable(header.ack);
    if (!header.has(flag::ack) || !ack_fits || (has_timestamp(header) && timestamps_.fails_paws(header))) {
        return false;
    }
    return header.seq.within(rcv_nxt, receiver_.rcv_wnd() + 1) || is_probe(arrived) ||
           rcv_nxt.within(header.seq, arrived.end().since(header.seq) + 1);
}

// RFC 5961 section 3.2.
void connection::receive_reset(const segment& arrived) {
    if (arrived.header.seq == receiver_.rcv_nxt()) {
        count(counter::resets_received);
        // If every byte has crossed, the reset only answers our FIN: the peer has left TIME-WAIT.
        if (receiver_.fin_received() && sender_.sequence().fin_sent() && queued() == 0) {
            close(close_reason::finished);
        } else {
            close(active_open_ && state_ == state::syn_received ? close_reason::refused
                                                                : close_reason::reset);
        }
    } else if (state_ != state::syn_held &&
               arrived.header.seq.within(receiver_.rcv_nxt(), receiver_.rcv_wnd())) {
        challenge(counter::drop_bad_reset);
    } else {
        count(counter::drop_bad_reset);
    }
}

// RFC 5961 section 4.2, unless it is the SYN/ACK again because our ACK was lost.
void connection::receive_syn(const segment& arrived) {
    const wire::tcp_header& header = arrived.header;
    const bool repeated = active_open_ && receiver_.bytes_received() == 0 &&
                          sender_.sequence().bytes_acknowledged() == 0 && header.seq == irs() &&
                          header.has(wire::tcp_flag::ack) && header.ack == sender_.snd_una();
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
    const seq32 rcv_nxt = receiver_.rcv_nxt();
    if (arrived.end() == start) {
        // A keepalive or window probe lies just before the window.
        if (reason == counter::drop_duplicate && start + 1 == rcv_nxt) {
            count(reason);
            liveness_.on_probe_received(coarse_now());
            // Probes must be answered (RFC 9293 section 3.8.6.1), even if challenges are switched off.
            send_ack_limited(std::max(env().limits.challenge_acks_per_second, 1U));
        } else {
            challenge(reason);  // RFC 9293 section 3.10.7.4
        }
        return;
    }
    count(reason, arrived.marks.packets);
    const bool had_some = start.before(rcv_nxt);
    if (had_some && arrived.length > 1) {
        ecn_.on_duplicate_data(ecn_context(), arrived.header);
    }
    receiver_.acks().hurry();
    send_ack({start, had_some ? earlier(arrived.end(), rcv_nxt) : start});
}

void connection::receive_ack(const segment& arrived) {
    const sender::ack_result result =
        sender_.on_ack(*this, ecn_, arrived,
                       {echoed_by(arrived.header), note_timestamp(arrived.header), receiver_.fin_received()});
    if (result.advanced) {
        progressed_ = true;
        liveness_.on_data(coarse_now());
    }
    if (result.advanced && sender_.records().empty()) {
        if (reset_when_delivered_ && sender_.all_delivered()) {
            abort();
        } else if (state_ == state::fin_wait_1) {
            state_ = state::fin_wait_2;
        } else if (state_ == state::closing || state_ == state::last_ack) {
            ends_in_time_wait_ = state_ == state::closing;
            if (receiver_.acks().due()) {
                send_ack();
            }
            close(close_reason::finished);
        }
    }
    if (result.may_send) {
        schedule();
    }
}

void connection::receive_urgent(const wire::tcp_header& header) {
    if (const seq32 pointer = header.seq + header.urgent;
        is_receiving() && pointer.after(receiver_.rcv_nxt())) {
        owner_.on_urgent(*this, pointer.since(receiver_.rcv_nxt()));
    }
}

// A reset waits behind our queue, so nobody will read this data and it is not acknowledged. If the peer is
// not reading either, it may be waiting for its write to finish, and only the reset can tell it.
void connection::refuse_payload(const segment& arrived) {
    count(counter::drop_closed, arrived.marks.packets);
    if (sender_.sequence().snd_wnd() < std::min(segment_payload(), queued())) {
        abort();
    }
}

// Data that is refused is as good as lost, so its marks do not count.
bool connection::admit_payload(const segment& arrived) {
    if (reset_when_delivered_) [[unlikely]] {
        refuse_payload(arrived);
        return false;
    }
    switch (receiver_.admit(*this, splice_, arrived)) {
        case receiver::admission::admitted:
            return true;
        case receiver::admission::out_of_window:
            count(counter::drop_out_of_window, arrived.marks.packets);
            schedule_ack();
            break;
        case receiver::admission::too_much_out_of_order:
            count(counter::drop_out_of_order_limit, arrived.marks.packets);
            send_ack();
            break;
        case receiver::admission::no_buffers:
            count(counter::drop_no_buffers, arrived.marks.packets);
            schedule_ack();
            break;
    }
    return false;
}

void connection::receive_data(segment& arrived) {
    const wire::sack_block duplicate = receiver_.trim(arrived);
    receiver_.measure(*this, splice_, arrived, echoed_by(arrived.header), sender_.rtt().minimum());
    if (!receiver_.is_next(arrived) || duplicate.start != duplicate.end) [[unlikely]] {
        receive_out_of_order(arrived, duplicate);
        return;
    }
    if (arrived.length != 0) {
        receiver_.plan_ack(*this, arrived, sender_.rtt().smoothed());
        hand_to_owner(arrived.payload, arrived.length);
    }
    if (arrived.header.has(wire::tcp_flag::fin) && is_open()) {
        receive_fin();
    }
}

// Also takes what arrives in order while there is a hole, or is partly old. Each is acknowledged at once (RFC
// 5681 section 4.2).
void connection::receive_out_of_order(segment& arrived, wire::sack_block duplicate) {
    if (receiver_.fin_received()) {
        challenge(counter::drop_out_of_window);
        return;
    }
    reassembly& held = receiver_.out_of_order(*this);
    const bool beyond_hole = arrived.header.seq != receiver_.rcv_nxt();
    count(counter::out_of_order, beyond_hole ? arrived.marks.packets : 0);
    duplicate = held.insert(arrived.header.seq, arrived.payload).value_or(duplicate);
    if (arrived.header.has(wire::tcp_flag::fin)) {
        held.fin = arrived.header.seq + arrived.length;
    }
    reassembly::slice_list ready = held.take_from(receiver_.rcv_nxt());
    account_buffers();
    for (auto part = ready.begin(); part != ready.end() && is_open(); ++part) {
        hand_to_owner({&*part, 1}, part->size());
    }
    if (!is_open()) {
        return;
    }
    const bool reached_fin = held.fin == receiver_.rcv_nxt();
    if (reached_fin || (held.empty() && !(held.fin && held.fin->after(receiver_.rcv_nxt())))) {
        receiver_.drop_reassembly(*this);
        account_buffers();
    }
    receiver_.acks().hurry();
    if (reached_fin) {
        receive_fin();
        return;
    }
    // Without SACK, the sender counts one duplicate ACK for each segment that was coalesced.
    for (uint32_t left = beyond_hole && !uses_sack() ? arrived.marks.packets : 1; left > 0; --left) {
        send_ack(duplicate);
    }
}

void connection::hand_to_owner(std::span<packet::slice> payload, uint32_t length) {
    receiver_.consume(*this, splice_, length);
    liveness_.on_data(coarse_now());
    owner_.on_data(*this, payload);
}

void connection::receive_fin() {
    if (receiver_.fin_received()) {
        challenge(counter::drop_out_of_window);
        return;
    }
    receiver_.consume_fin(*this);
    liveness_.on_data(coarse_now());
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

// Only an error that quotes something in flight is believed, and none ends an open connection (RFC 5927).
bool connection::on_icmp(seq32 seq, icmp_error what, uint32_t mtu) {
    if (!is_open() || state_ == state::syn_held ||
        !seq.within(sender_.snd_una(), sender_.sequence().outstanding())) {
        return false;
    }
    if (what == icmp_error::too_big) {
        if (state_ >= state::established) {
            sender_.on_too_big(*this, mtu);
        }
    } else if (state_ == state::syn_sent) {
        close(what == icmp_error::refused ? close_reason::refused : close_reason::unreachable);
    }
    return true;
}

}  // namespace aceline::tcp
