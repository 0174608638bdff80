// Opening a connection (RFC 9293 section 3.5). Until it is established, next_send_at_ is when our last SYN
// left, or `never` while one is owed.
#include "tcp/connection.h"
#include "tcp/stack.h"
#include "tcp/syn_options.h"
#include "tcp/time_wait.h"

namespace aceline::tcp {

void connection::enter_table(const packet::path& route, tcp::state first) {
    route_ = route;
    route_.hash = stack_.hash_of(route.key);
    stack_.table_.insert(*this);
    in_table_ = true;
    state_ = first;

    const auto [isn, timestamp_offset] = stack_.origin_for(route.key);
    unacknowledged_ = isn;
    send_next_ = isn + 1;
    timestamp_offset_ = timestamp_offset;
    options_ = options_of(profile_);
    offered_scale_ = receive_window::scale_for(profile_.max_buffer);
    last_heard_ = last_data_ = next_challenge_ = stack_.coarse_now_;
    wake_at(stack_.now_ + profile_.timeouts.connect);
}

void connection::choose_mss(const open_options& options) {
    // One peer's tiny MSS is not worth imposing on the other.
    constexpr uint32_t least_shared_payload = 512;
    uint32_t mss = route_.mtu - header_overhead(route_);
    if (options.payload_limit != 0) {
        mss = std::min(mss, std::max(options.payload_limit, least_shared_payload) + timestamps_length());
    }
    offered_mss_ = static_cast<uint16_t>(mss);
    if (options.segment_limit != 0) {
        segment_limit_ = static_cast<uint16_t>(std::min<uint32_t>(options.segment_limit, UINT16_MAX));
    }
}

void connection::adopt_offer(const syn_offer& offer, uint8_t our_scale) {
    peer_ = offer;
    options_ &= offer.options;
    const bool scaled = has(wire::tcp_option::window_scale);
    peer_.window_scale = scaled ? offer.window_scale : 0;
    receive_next_ = last_ack_sent_ = offer.isn + 1;
    window_seq_ = offer.isn;
    recent_timestamp_ = newest_timestamp_ = offer.timestamp;
    window_.start(receive_next_, profile_.initial_receive_window, scaled ? our_scale : 0, stack_.now_);
    mtu_.start(std::min<uint32_t>(offer.mss, route_.mtu - header_overhead(route_)) - timestamps_length());
}

bool connection::connect(const packet::path& route, const open_options& options) {
    if (table_entry* old = stack_.table_.find(route.key, stack_.hash_of(route.key))) {
        if (!stack_.available(route.key)) {
            return false;
        }
        stack_.reuse_time_wait(static_cast<time_wait_record&>(*old));
    }
    enter_table(route, state::syn_sent);
    dialled_ = true;
    if (const auto& original = options.impersonate) {
        unacknowledged_ = original->isn;
        send_next_ = original->isn + 1;
        timestamp_offset_ = original->timestamp - stack_.coarse_now_.raw;
        options_ &= original->options;
        offered_scale_ = original->window_scale;
    }
    choose_mss(options);
    ecn_.open_active(ecn_context(), traits_of(profile_));
    count(counter::active_opens);
    next_send_at_ = never;
    schedule();
    return true;
}

void connection::listen(const segment& syn, const packet::path& reply) {
    enter_table(reply, state::syn_held);
    adopt_offer(read_offer(syn.header, syn.key), offered_scale_);
    ecn_.open_passive(ecn_context(), traits_of(profile_), syn.header, syn.marks.last);
    count(counter::passive_opens);
}

void connection::accept(const open_options& options) {
    if (state_ == state::syn_held) {
        state_ = state::syn_received;
        last_data_ = stack_.coarse_now_;
        choose_mss(options);
        next_send_at_ = never;
        schedule();
    }
}

void connection::accept_cookie(const segment& ack, const packet::path& reply, const cookie& remembered) {
    enter_table(reply, state::syn_received);
    unacknowledged_ = ack.header.ack - 1;
    send_next_ = ack.header.ack;
    options_ = remembered.offer.options;
    adopt_offer(remembered.offer, offered_scale_);
    choose_mss({});
    ecn_.open_from_cookie(ecn_context(), traits_of(profile_), remembered.ecn_bits);
    count(counter::cookies_accepted);
    next_send_at_ = instant::min();
}

void connection::send_syn() {
    const bool answering = state_ == state::syn_received;
    outgoing syn;
    syn.header.source_port = key().local_port;
    syn.header.destination_port = key().remote_port;
    syn.header.flags = wire::tcp_flag::syn | (answering ? wire::tcp_flag::ack : 0);
    syn.header.ack = receive_next_;
    write_offer(syn.header, {unacknowledged_, timestamp_now(), offered_mss_, offered_scale_, options_},
                profile_);
    syn.header.options.timestamp_echo = recent_timestamp_;
    emit(syn, departure_of(answering ? ecn::packet_kind::syn_ack : ecn::packet_kind::syn));
    if (alarm_ == alarm::none) {
        set_alarm(alarm::retransmit, rto());
    } else {
        ++retransmissions_;
        count(counter::retransmissions);
    }
    next_send_at_ = stack_.now_;
}

void connection::on_handshake_timeout() {
    ++backoff_;
    ecn_.on_loss(ecn_context(), state_ == state::syn_sent ? ecn::packet_kind::syn : ecn::packet_kind::syn_ack,
                 backoff_, false);
    set_alarm(alarm::retransmit, rto());
    send_syn();
}

void connection::receive_while_held(const segment& arrived) {
    if (arrived.header.has(wire::tcp_flag::rst)) {
        receive_reset(arrived);
        return;
    }
    count(counter::drop_syn_held);
    if (arrived.opens() && arrived.header.seq == peer_.isn) {
        note_timestamp(arrived.header);
        if (ecn_.on_syn(ecn_context(), arrived.header, arrived.marks.last).must_reset) {
            reset(close_reason::protocol_error);
        }
    }
}

// RFC 9293 section 3.10.7.3.
void connection::receive_in_syn_sent(const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if (header.has(flag::ack) && header.ack != send_next_) {
        stack_.refuse(arrived, route_);
        return;
    }
    if (header.has(flag::rst)) {
        if (!header.has(flag::ack)) {
            count(counter::drop_bad_reset);
        } else if (ecn_.on_syn_reset(ecn_context())) {
            send_syn();
        } else {
            count(counter::resets_received);
            close(close_reason::refused);
        }
        return;
    }
    if (!header.has(flag::syn)) {
        count(counter::drop_bad_ack);
        return;
    }
    adopt_offer(read_offer(header, key()), offered_scale_);
    if (header.has(flag::ack)) {
        establish(header, ecn_.on_syn_ack(ecn_context(), header, arrived.marks));
        return;
    }
    state_ = state::syn_received;
    if (ecn_.on_syn(ecn_context(), header, arrived.marks.last).must_reset) {
        reset(close_reason::protocol_error);
    } else {
        send_syn();
    }
}

// True if the segment completed the handshake and the rest of it is to be processed.
bool connection::receive_in_syn_received(const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if (header.has(flag::rst)) {
        receive_reset(arrived);
    } else if (header.has(flag::syn) && header.seq != peer_.isn) {
        challenge(counter::drop_unexpected_syn);
    } else if (arrived.opens()) {
        note_timestamp(header);
        if (ecn_.on_syn(ecn_context(), header, arrived.marks.last).must_reset) {
            reset(close_reason::protocol_error);
        } else {
            send_syn();
        }
    } else if (!header.has(flag::ack)) {
        count(counter::drop_bad_ack);
    } else if (!header.has(flag::syn) &&
               !header.seq.within(receive_next_, window_.remaining(receive_next_) + 1)) {
        challenge(counter::drop_out_of_window);
    } else if (header.ack != send_next_) {
        stack_.refuse(arrived, route_);
    } else if (header.has(flag::syn)) {
        if (dialled_) {
            establish(header, ecn_.on_syn_ack(ecn_context(), header, arrived.marks));
        } else {
            challenge(counter::drop_unexpected_syn);
        }
    } else {
        establish(header, ecn_.on_handshake_ack(ecn_context(), header, arrived.length != 0));
        return is_open();
    }
    return false;
}

void connection::establish(const wire::tcp_header& header, ecn::handshake_news news) {
    if (news.must_reset) {
        state_ = state::syn_received;
        reset(close_reason::protocol_error);
        return;
    }
    const bool syn_ack = header.has(wire::tcp_flag::syn);
    if (next_send_at_ != never && next_send_at_ != instant::min() && retransmissions_ == 0) {
        rtt_.add(stack_.now_ - next_send_at_);
    } else if (retransmissions_ != 0 && has(wire::tcp_option::timestamps) &&
               header.options.has(wire::tcp_option::timestamps)) {
        const duration echoed = std::chrono::milliseconds{timestamp_now() - header.options.timestamp_echo};
        if (echoed <= profile_.timeouts.connect) {
            rtt_.add(echoed + 1ms);
        }
    }
    state_ = state::established;
    unacknowledged_ = round_end_ = send_next_;
    window_seq_ = header.seq;
    send_window_ = largest_send_window_ = uint32_t{header.window} << (syn_ack ? 0 : peer_.window_scale);

    cc::settings config = profile_.cc;
    if (config.congestion.is_l4s() && !ecn_.supports_l4s()) {
        config.congestion = {};
    }
    // RFC 6928 section 2: one lost SYN is not yet a reason to start small.
    const bool cautious = news.initial_window_of_one || backoff_ > 1;
    congestion_ = cc::controller(config, ecn_.gets_sce(), segment_payload(),
                                 cautious ? 1 : config.initial_window, profile_.pacing);
    alarm_ = alarm::none;
    alarm_at_ = never;
    backoff_ = 0;
    next_send_at_ = {};
    quick_acks_ = quick_ack_count;
    last_heard_ = last_data_ = stack_.coarse_now_;
    handshake_timestamp_ = timestamp_now();
    wake_at(check_liveness());
    count(counter::established);
    if (syn_ack) {
        acknowledge_syn_ack();
    }
    schedule();
    owner_.on_established(*this);
}

// A repeat keeps the first one's timestamp: with a newer one, Linux reads its handshake encoding as CE marks.
void connection::acknowledge_syn_ack() {
    if (ecn_.negotiated() < ecn::mode::accecn) {
        ack_due_ = true;
        schedule();
        return;
    }
    outgoing ack;
    fill_header(ack.header, send_next_, wire::tcp_flag::ack);
    ack.header.options.timestamp = handshake_timestamp_;
    emit(ack, departure_of(ecn::packet_kind::pure_ack));
}

}  // namespace aceline::tcp
