// The state machine until a connection is established (RFC 9293 section 3.5).
#include "tcp/connection.h"
#include "tcp/open/handshake.h"
#include "tcp/open/syn_options.h"

namespace aceline::tcp {

void connection::enter_table(const packet::path& route, tcp::state first) {
    // This comes first, so that the connection stays unopened if it throws.
    const auto [isn, timestamp_offset] = env().isns.choose(route.key, now());
    handshake_ = env().memory.make<handshake>(isn, config());

    route_ = route;
    route_.hash = env().hash_of(route.key);
    env().table.insert(*this);
    in_table_ = true;
    state_ = first;
    sender_.start(isn);
    receiver_.choose_opening_window(*this, first == state::syn_received);
    timestamps_.set_offset(timestamp_offset);
    liveness_.start(coarse_now());
    challenges_.start(coarse_now());
    wake_at(now() + config().timeouts.connect);
}

const syn_offer& connection::peer_offer() const {
    return handshake_->theirs();
}

void connection::choose_mss(const open_options& options) {
    handshake_->choose_mss(route_, options.payload_limit);
    receiver_.set_advertised_mss(handshake_->ours().mss);
    sender_.limit_segments_to(options.segment_limit);
}

void connection::adopt_offer(const syn_offer& offer) {
    handshake_->agree_with(offer);
    agree_on(handshake_->ours().options);
    const bool scaled = agreed(wire::tcp_option::window_scale);
    timestamps_.restart_from(offer.timestamp);
    timestamps_.on_ack_sent(offer.isn + 1);
    receiver_.start(offer.isn + 1, scaled ? handshake_->ours().window_scale : 0);
    sender_.set_largest_payload(std::min<uint32_t>(offer.mss, route_.mtu - header_overhead(route_)) -
                                timestamps_length());
}

bool connection::connect(const packet::path& route, const open_options& options) {
    if (table_entry* old = env().find(route.key)) {
        if (!env().time_waits.may_reuse(*old)) {
            return false;
        }
        env().time_waits.reuse(static_cast<time_wait_record&>(*old));
    }
    enter_table(route, state::syn_sent);
    active_open_ = true;
    if (const auto& original = options.impersonate) {
        handshake_->impersonate(*original);
        sender_.start(original->isn);
        timestamps_.set_offset(original->timestamp - coarse_now().raw);
    }
    choose_mss(options);
    ecn_.open_active(ecn_context(), traits_of(config()));
    count(counter::active_opens);
    handshake_->owe_syn();
    schedule();
    return true;
}

void connection::listen(const segment& syn, const packet::path& reply) {
    enter_table(reply, state::syn_held);
    adopt_offer(read_offer(syn.header, syn.key));
    ecn_.open_passive(ecn_context(), traits_of(config()), syn.header, syn.marks.last);
    count(counter::passive_opens);
}

void connection::accept(const open_options& options) {
    if (state_ == state::syn_held) {
        state_ = state::syn_received;
        liveness_.on_data(coarse_now());
        choose_mss(options);
        handshake_->owe_syn();
        schedule();
    }
}

void connection::accept_cookie(const segment& ack, const packet::path& reply, const cookie& remembered) {
    enter_table(reply, state::syn_received);
    handshake_->recall(ack.header.ack - 1, remembered.offer.options, cookie::window_scale);
    sender_.start(ack.header.ack - 1);
    adopt_offer(remembered.offer);
    choose_mss({});
    ecn_.open_from_cookie(ecn_context(), traits_of(config()), remembered.ecn_bits);
    count(counter::cookies_accepted);
}

void connection::send_syn() {
    const bool answering = state_ == state::syn_received;
    outgoing syn;
    syn.header.source_port = key().local_port;
    syn.header.destination_port = key().remote_port;
    syn.header.flags = wire::tcp_flag::syn | (answering ? wire::tcp_flag::ack : 0);
    syn.header.ack = receiver_.rcv_nxt();
    write_offer(syn.header, handshake_->ours(), config());
    syn.header.window = receiver_.window().opening_field();
    syn.header.options.timestamp = timestamps_.ours(coarse_now());
    syn.header.options.timestamp_echo = timestamps_.ts_recent();
    emit(syn, departure_of(answering ? ecn::packet_kind::syn_ack : ecn::packet_kind::syn));
    if (handshake_->on_syn_sent(*this)) {
        count_retransmission();
    }
}

void connection::on_handshake_timeout() {
    ecn_.on_loss(ecn_context(), state_ == state::syn_sent ? ecn::packet_kind::syn : ecn::packet_kind::syn_ack,
                 handshake_->on_timeout(*this), false);
    send_syn();
}

// True if the segment completed the handshake and the rest of it is to be processed.
bool connection::receive_in_handshake(const segment& arrived) {
    if (state_ == state::syn_received) {
        return receive_in_syn_received(arrived);
    }
    if (state_ == state::syn_sent) {
        receive_in_syn_sent(arrived);
    } else if (arrived.header.has(wire::tcp_flag::rst)) {
        receive_reset(arrived);
    } else {
        count(counter::drop_syn_held);
        if (arrived.opens() && arrived.header.seq == irs()) {
            note_timestamp(arrived.header);
            receive_further_syn(arrived);
        }
    }
    return false;
}

// The peer's SYN again, or one that crossed ours.
void connection::receive_further_syn(const segment& arrived) {
    if (ecn_.on_syn(ecn_context(), arrived.header, arrived.marks.last).must_reset) {
        reset(close_reason::protocol_error);
    } else if (state_ != state::syn_held) {
        send_syn();
    }
}

// RFC 9293 section 3.10.7.3.
void connection::receive_in_syn_sent(const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if (header.has(flag::ack) && header.ack != sender_.snd_nxt()) {
        // The peer has an old connection on these ports, often in TIME-WAIT. The reset clears it, so the SYN
        // is worth repeating at once (RFC 9293 section 3.5.1), though not for ever.
        constexpr uint32_t most_early_repeats = 2;
        env().refuse(arrived, route_);
        if (!header.has(flag::rst) && !handshake_->owes_syn() &&
            retransmissions_ < handshake_->timeouts() + most_early_repeats) {
            send_syn();
        }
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
    adopt_offer(read_offer(header, key()));
    if (header.has(flag::ack)) {
        establish(header, ecn_.on_syn_ack(ecn_context(), header, arrived.marks));
    } else {
        state_ = state::syn_received;
        receive_further_syn(arrived);
    }
}

bool connection::receive_in_syn_received(const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if (header.has(flag::rst)) {
        receive_reset(arrived);
    } else if (header.has(flag::syn) && header.seq != irs()) {  // NOLINT(bugprone-branch-clone)
        challenge(counter::drop_unexpected_syn);
    } else if (arrived.opens()) {
        note_timestamp(header);
        receive_further_syn(arrived);
    } else if (!header.has(flag::ack)) {
        count(counter::drop_bad_ack);
    } else if (!header.has(flag::syn) && !header.seq.within(receiver_.rcv_nxt(), receiver_.rcv_wnd() + 1)) {
        challenge(counter::drop_out_of_window);
    } else if (header.ack != sender_.snd_nxt()) {
        env().refuse(arrived, route_);
    } else if (!header.has(flag::syn)) {
        establish(header, ecn_.on_handshake_ack(ecn_context(), header, arrived.length != 0));
        return is_open();
    } else if (active_open_) {
        establish(header, ecn_.on_syn_ack(ecn_context(), header, arrived.marks));
    } else {
        challenge(counter::drop_unexpected_syn);
    }
    return false;
}

void connection::establish(const wire::tcp_header& header, ecn::handshake_news news) {
    if (news.must_reset) {
        state_ = state::syn_received;
        reset(close_reason::protocol_error);
        return;
    }
    state_ = state::established;
    // RFC 6928 section 2: one lost SYN is not yet a reason to start small.
    sender_.establish(*this, ecn_, header,
                      {.rtt = handshake_->rtt_sample(*this, echoed_by(header)),
                       .timed_out = handshake_->timeouts() != 0,
                       .window_scale = peer_offer().window_scale,
                       .one_segment = news.initial_window_of_one || handshake_->timeouts() > 1,
                       .proxied = splice_.joins_another_than(*this)});
    end_handshake();
    receiver_.acks().hurry();
    liveness_.start(coarse_now());
    handshake_ack_timestamp_ = timestamps_.ours(coarse_now());
    wake_at(check_liveness());
    count(counter::established);
    if (header.has(wire::tcp_flag::syn)) {
        acknowledge_syn_ack();
    } else {
        withholds_ack_ = false;
    }
    schedule();
    owner_.on_established(*this);
}

void connection::end_handshake() {
    if (handshake_ != nullptr) {
        env().memory.destroy(std::exchange(handshake_, nullptr));
    }
}

void connection::release_handshake_ack() {
    const bool owed = withholds_ack_ && is_synchronized();
    withholds_ack_ = false;
    if (owed) {
        acknowledge_syn_ack();
    }
}

// A repeat keeps the first one's timestamp: with a newer one, Linux reads its handshake encoding as CE marks.
void connection::acknowledge_syn_ack() {
    if (withholds_ack_) {
        return;
    }
    if (ecn_.negotiated() < ecn::mode::accecn) {
        schedule_ack();
        return;
    }
    outgoing ack;
    fill_header(ack.header, sender_.snd_nxt(), wire::tcp_flag::ack);
    ack.header.options.timestamp = handshake_ack_timestamp_;
    emit(ack, departure_of(ecn::packet_kind::pure_ack));
}

}  // namespace aceline::tcp
