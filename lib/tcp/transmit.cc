// Puts headers on what the sender releases and on ACKs, and hands both to the output.
#include "tcp/connection.h"

namespace aceline::tcp {

void connection::send_queued() {
    while (const transmission next = sender_.next_transmission(*this, ecn_, liveness_.last_data())) {
        transmit(next);
    }
}

// Data segments keep their full size, so that they cross between legs one for one: SACK blocks, and the
// AccECN option where it does not fit, travel on pure ACKs.
void connection::transmit(const transmission& records) {
    const flight& sent = sender_.records();
    std::array<const packet::slice*, outgoing::max_slices> slices;
    ecn::departure what =
        departure_of(records.retransmission ? ecn::packet_kind::retransmission : ecn::packet_kind::data);
    what.segments = 0;
    uint16_t flags = wire::tcp_flag::ack;
    for (uint32_t position = records.first; position != records.end; ++position) {
        const sent_segment& record = sent.at(position);
        if (record.is_fin()) {
            flags |= wire::tcp_flag::fin;
        } else {
            slices[what.segments++] = &record.payload;
            what.bytes += record.payload.size();
            what.largest = std::max<uint32_t>(what.largest, record.payload.size());
        }
    }
    if (records.retransmission) [[unlikely]] {
        count_retransmission();
    } else {
        progressed_ = true;
        if (records.after_idle) {
            liveness_.on_data(coarse_now());
        }
        if ((flags & wire::tcp_flag::fin) != 0) {
            state_ = state_ == state::established ? state::fin_wait_1 : state::last_ack;
            watch_half_closed();
        }
    }

    const uint32_t spare = sender_.mtu().payload() - std::min(sender_.mtu().payload(), what.largest);
    what.option_space = std::min(wire::tcp_option_space, timestamps_length() + (spare & ~3U));
    if (spare < accecn_option_room && ecn_.option_due()) {
        send_ack();
    }
    outgoing data{.payload = std::span(slices).first(what.segments), .length = what.bytes};
    if (what.segments == 0) {
        what = departure_of(ecn::packet_kind::fin);
    } else if (records.end == sent.tail() && sender_.queue().empty()) {
        flags |= wire::tcp_flag::psh;
    }
    fill_header(data.header, sent.at(records.first).seq, flags);
    emit(data, what);
}

void connection::count_retransmission() {
    ++retransmissions_;
    count(counter::retransmissions);
}

void connection::schedule_ack() {
    receiver_.acks().make_due();
    schedule();
}

void connection::send_ack(wire::sack_block duplicate, ecn::packet_kind kind) {
    outgoing ack;
    fill_header(ack.header, sender_.snd_nxt(), wire::tcp_flag::ack);
    if (uses_sack()) {
        receiver_.add_sack_blocks(*this, ack.header.options, duplicate);
    }
    emit(ack, departure_of(kind));
}

// Drops an unacceptable segment, and tells the peer where we are (RFC 5961).
void connection::challenge(counter reason) {
    count(reason);
    send_ack_limited(env().limits.challenge_acks_per_second);
}

void connection::send_ack_limited(uint32_t per_second) {
    if (challenges_.admit(coarse_now(), per_second)) {
        count(counter::challenge_acks);
        send_ack({}, ecn::packet_kind::plain_ack);
    }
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
    header.ack = receiver_.rcv_nxt();
    header.flags = flags;
    header.window = receiver_.advertise(*this, splice_);
    header.options.present = uses_timestamps() ? wire::tcp_option::timestamps : uint8_t{0};
    header.options.timestamp = timestamps_.ours(coarse_now());
    header.options.timestamp_echo = timestamps_.ts_recent();
    if (urgent_) [[unlikely]] {
        add_urgent_pointer(header);
    }
    timestamps_.on_ack_sent(header.ack);
    receiver_.acks().on_ack_sent();
}

// The ACK tells of it at once, even if the peer's window keeps the data back.
void connection::mark_urgent(uint32_t ahead) {
    const seq32 pointer = sender_.snd_nxt() + unsent() + ahead;
    if (!takes_writes() || !is_open() || (urgent_ && !pointer.after(snd_up_))) {
        return;
    }
    urgent_ = true;
    snd_up_ = pointer;
    if (is_synchronized()) {
        schedule_ack();
    }
}

void connection::add_urgent_pointer(wire::tcp_header& header) {
    urgent_ = snd_up_.after(sender_.snd_una());
    if (urgent_ && snd_up_.within(header.seq + 1, UINT16_MAX) && !header.has(wire::tcp_flag::rst)) {
        header.flags |= wire::tcp_flag::urg;
        header.urgent = static_cast<uint16_t>(snd_up_.since(header.seq));
    }
}

// It lies before the peer's window, so the peer must answer it.
void connection::send_probe() {
    if (is_synchronized()) {
        count(counter::keepalives);
        send_control(sender_.snd_una() - 1, wire::tcp_flag::ack, ecn::packet_kind::keepalive);
    }
}

void connection::answer_probe() {
    if (is_synchronized()) {
        liveness_.on_probe_received(coarse_now());
        send_ack({}, ecn::packet_kind::plain_ack);
    }
}

void connection::emit(outgoing& segments, const ecn::departure& what) {
    segments.mark = ecn_.stamp(ecn_context(), segments.header, what);
    segments.dscp = ecn_.dscp(config().ecn, route_.dscp);
    segments.cwr_on_first_only = ecn_.negotiated() == ecn::mode::classic;
    count(counter::segments_sent, what.segments);
    env().out.send(route_, segments);
}

}  // namespace aceline::tcp
