#include "ecn/feedback.h"

namespace aceline::ecn {

static_assert(sizeof(feedback) <= 144, "every connection holds one");
static_assert(std::is_trivially_copyable_v<feedback>, "it is plain data, which owns nothing");

void feedback::open_active(const context& with, sender_traits traits) {
    negotiation_.open_active(with, path_, traits);
}

void feedback::open_passive(const context& with, sender_traits traits, const wire::tcp_header& syn,
                            codepoint mark) {
    negotiation_.open_passive(with, path_, traits, syn, mark);
    start_agreed_scheme(with);
}

void feedback::open_from_cookie(const context& with, sender_traits traits, uint8_t bits) {
    negotiation_.open_from_cookie(with, path_, traits, bits);
    start_agreed_scheme(with);
    // Stamping the SYN/ACK again restores the state that sending it had left.
    wire::tcp_header syn_ack;
    syn_ack.options.present = wire::tcp_option::sack_permitted;
    stamp_syn_ack(syn_ack, {.kind = packet_kind::syn_ack});
}

void feedback::start_agreed_scheme(const context& with) {
    const mode agreed = negotiation_.agreed();
    if (agreed == negotiated()) {
        return;
    }
    if (agreed == mode::classic) {
        const bool dctcp = negotiation_.wants_dctcp_echo();
        const bool sce = path_.uses_sce();
        scheme_ = classic_scheme{{dctcp, sce}, {dctcp, sce, with.config.sce_dscp != 0}};
    } else if (agreed == mode::accecn) {
        scheme_ = accecn_scheme{accecn_sender(with), accecn_receiver(with.config.accecn_option)};
    } else {
        scheme_ = draft_scheme{{}, {}, with.config.accecn_option};
    }
}

handshake_news feedback::on_syn(const context& with, const wire::tcp_header& syn, codepoint mark) {
    if (negotiation_.established()) {
        return {};
    }
    const bool consistent = negotiation_.on_further_syn(with, path_, syn, mark);
    start_agreed_scheme(with);
    // Section 3.2.3.2.2: the client has not had our SYN/ACK, perhaps because of its option.
    if (auto* accecn = scheme<accecn_scheme>();
        accecn != nullptr && consistent && negotiation_.sent_syn_ack()) {
        accecn->receiver.on_test_lost(with, path_, loss_suspicion::subject::syn_ack);
    }
    return {.must_reset = !consistent};
}

handshake_news feedback::on_syn_ack(const context& with, const wire::tcp_header& syn_ack,
                                    const arrival& marks) {
    const bool first = !negotiation_.established();
    const handshake_news result = first ? on_first_syn_ack(with, syn_ack) : handshake_news{};
    if (result.must_reset) {
        return result;
    }
    auto* accecn = scheme<accecn_scheme>();
    if (first || accecn != nullptr) {
        count_syn_ack(marks);
    }
    if (accecn != nullptr) {
        accecn->receiver.on_syn_ack(syn_ack, marks.last);
        // Each SYN draws a SYN/ACK, so after two SYNs a second SYN/ACK is no sign of loss.
        if (path_.sends_ect_on_acks() && !(first && negotiation_.syn_timed_out())) {
            path_.on_control_attempt(with);
        }
        if (!first && !accecn->sender.saw_counter()) {
            accecn->receiver.on_repeated_syn_ack();
        }
    }
    return result;
}

handshake_news feedback::on_first_syn_ack(const context& with, const wire::tcp_header& syn_ack) {
    if (!negotiation_.on_first_syn_ack(with, path_, syn_ack)) {
        return {.must_reset = true};
    }
    start_agreed_scheme(with);
    auto* accecn = scheme<accecn_scheme>();
    if (accecn == nullptr || mode_after_syn_ack(negotiation_.offered(), syn_ack.ace()) != mode::accecn) {
        // ECN++ section 3.2.1.3: this server cannot say whether our SYN was marked.
        return finish_handshake(with, negotiation_.syn_was_ect());
    }
    accecn->sender.start(with, path_, syn_ack);
    accecn->receiver.test_option_on_first_data();
    return finish_handshake(with, negotiation_.check_handshake_echo(with, path_, syn_ack.ace()));
}

void feedback::count_syn_ack(const arrival& marks) {
    received_ += {.ce_bytes = marks.bytes_of(codepoint::ce),
                  .ect0_bytes = marks.bytes_of(codepoint::ect0),
                  .ect1_bytes = marks.bytes_of(codepoint::ect1)};
    if (auto* draft = scheme<draft_scheme>()) {
        draft->receiver.on_arrival(marks);
    }
    if (marks.last == codepoint::ce && negotiation_.on_marked_syn_ack()) {
        ++received_.ce_packets;
        if (auto* classic = scheme<classic_scheme>()) {
            classic->receiver.on_marked_syn_ack();
        }
    }
}

handshake_news feedback::on_handshake_ack(const context& with, const wire::tcp_header& ack,
                                          bool has_payload) {
    bool marked = false;
    if (auto* accecn = scheme<accecn_scheme>()) {
        marked = on_accecn_handshake_ack(with, *accecn, ack, has_payload);
    } else if (auto* classic = scheme<classic_scheme>()) {
        marked = negotiation_.sent_ect() && ack.has(wire::tcp_flag::ece);
        if (marked) {
            classic->sender.on_marked_syn_ack(reported_);
        }
    } else if (negotiated() == mode::accecn_2014) {
        marked = negotiation_.sent_ect() && ack.ace() == draft_2014::ace_of({draft_2014::counter::ci, 1});
    }
    return finish_handshake(with, marked);
}

// Table 4. True if our SYN/ACK arrived as CE.
bool feedback::on_accecn_handshake_ack(const context& with, accecn_scheme& accecn,
                                       const wire::tcp_header& ack, bool has_payload) {
    accecn.receiver.on_syn_ack_delivered();
    accecn.sender.start(with, path_, ack);
    bool marked = ack.ace() == initial_ace + 1;
    if (is_bare_ack(ack, has_payload)) {
        accecn.sender.on_bare_handshake_ack(with, path_, ack.ace());
        marked = negotiation_.check_handshake_echo(with, path_, ack.ace());
    }
    if (marked) {
        accecn.sender.on_marked_syn_ack(reported_);
    }
    return marked;
}

handshake_news feedback::finish_handshake(const context& with, bool marked) {
    if (auto* accecn = scheme<accecn_scheme>()) {
        accecn->sender.on_established(path_);
    }
    return negotiation_.finish(with, path_, marked);
}

void feedback::on_loss(const context& with, packet_kind kind, uint32_t count, bool first_data) {
    auto* accecn = scheme<accecn_scheme>();
    if (kind == packet_kind::syn) {
        negotiation_.on_syn_timeout(with, path_, count);
    } else if (kind == packet_kind::syn_ack) {
        negotiation_.on_syn_ack_timeout(with, path_, count);
        if (accecn != nullptr) {
            accecn->receiver.on_test_lost(with, path_, loss_suspicion::subject::syn_ack);
        }
    } else {
        path_.on_timeout(count);
        if (accecn != nullptr) {
            accecn->receiver.on_loss(with, path_, count, first_data);
        }
    }
}

void feedback::judge_suspicion(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
    if (path_.judge_suspicion(with, header, facts)) {
        std::get<accecn_scheme>(scheme_).receiver.on_false_alarm();
    }
}

bool feedback::other_must_ack_before(const arrival& marks) const {
    if (const auto* classic = scheme<classic_scheme>()) {
        return classic->receiver.must_ack_before(marks);
    }
    return std::get<draft_scheme>(scheme_).receiver.must_ack_before(marks);
}

news feedback::other_on_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
    if (auto* classic = scheme<classic_scheme>()) {
        return classic->sender.on_ack(header, facts, reported_);
    }
    draft_2014::sender& sender = std::get<draft_scheme>(scheme_).sender;
    const decoded step = sender.decode(header, facts, reported_);
    if (sender.supplement_zeroed()) {
        path_.fall_back(with, fallback::option_zeroed);
    }
    with.worker.events.add(counter::assumed_ace_wraps, step.assumed_wrap ? 1 : 0);
    return {.ce_packets = step.ce_packets,
            .ce_bytes = step.ce_bytes,
            .sce_bytes = path_.uses_sce() ? step.ect1_bytes : 0};
}

bool feedback::other_on_segment(const wire::tcp_header& header, const arrival& marks) {
    if (auto* classic = scheme<classic_scheme>()) {
        return classic->receiver.on_arrival(header, marks);
    }
    std::get<draft_scheme>(scheme_).receiver.on_arrival(marks);
    return false;
}

void feedback::on_duplicate_data(const context& with, const wire::tcp_header& header) {
    path_.on_duplicate_data(header.seq);
    if (auto* accecn = scheme<accecn_scheme>()) {
        accecn->receiver.on_duplicate_data(with, path_, header.seq);
    }
}

codepoint feedback::stamp_syn_ack(wire::tcp_header& header, const departure& what) {
    const codepoint mark = negotiation_.stamp_syn_ack(path_, header);
    if (auto* accecn = scheme<accecn_scheme>()) {
        accecn->sender.on_syn_ack_sent(mark);
        accecn->receiver.write_syn_ack(header, what, received_);
        if (has_accecn_option(header)) {
            path_.on_option_syn_ack_sent(header.options);
        }
    }
    return mark;
}

codepoint feedback::stamp(const context& with, wire::tcp_header& header, const departure& what) {
    header.set_ace(0);
    header.options.present &= static_cast<uint8_t>(~wire::tcp_option::accecn);
    if (what.kind == packet_kind::syn) {
        return negotiation_.stamp_syn(header);
    }
    if (what.kind == packet_kind::syn_ack) {
        return stamp_syn_ack(header, what);
    }
    if (what.kind == packet_kind::probe || what.kind == packet_kind::keepalive) {
        path_.on_control_attempt(with);
    }
    codepoint mark = path_.mark_for(what.kind);
    if (what.kind == packet_kind::reset) {
        header.set_ace(negotiation_.established() ? final_ace() : 0);
    } else if (auto* accecn = scheme<accecn_scheme>()) {
        if (what.kind == packet_kind::retransmission) {
            accecn->sender.on_retransmission();
            // Section 3.2.3.2.2: this counts only while a client's first data is unacknowledged.
            accecn->receiver.on_test_lost(with, path_, loss_suspicion::subject::data);
        }
        accecn->receiver.write(header, what, received_);
        if (what.kind == packet_kind::data && accecn->sender.marks_deliberately(header, what)) {
            with.worker.events.add(counter::deliberate_marks);
            mark = codepoint::ce;
        }
    } else if (auto* classic = scheme<classic_scheme>()) {
        classic->receiver.write(header);
        if (what.kind == packet_kind::data) {
            classic->sender.write(header);
        }
    } else if (auto* draft = scheme<draft_scheme>()) {
        draft->receiver.write(header, what.option_space, draft->with_option);
    }
    path_.on_sent(header.options);
    return mark;
}

void feedback::on_window_reduced() {
    if (auto* classic = scheme<classic_scheme>()) {
        classic->sender.on_window_reduced();
    }
}

// SCE section 6.1: the DSCP is set while ECN is being negotiated, and not after that has failed.
bool feedback::may_use_sce() const {
    return negotiation_.decided() ? path_.uses_sce() && path_.sends_ect() : negotiation_.syn_asks_for_ecn();
}

uint8_t feedback::final_ace() const {
    if (const auto* draft = scheme<draft_scheme>()) {
        return draft->receiver.ci_ace();
    }
    return negotiated() == mode::accecn ? ace_for(received_) : 0;
}

std::optional<std::array<uint32_t, 3>> feedback::final_option_values() const {
    const auto* accecn = scheme<accecn_scheme>();
    const bool marked = received_.ce_bytes != 0 || (received_.ect0_bytes != 0 && received_.ect1_bytes != 0);
    if (accecn == nullptr || !accecn->receiver.sends_option() || !marked) {
        return std::nullopt;
    }
    return option_values(received_, false);
}

uint64_t feedback::reported_not_ect_bytes(uint64_t bytes_acknowledged) const {
    const auto* accecn = scheme<accecn_scheme>();
    if (accecn == nullptr || path_.fell_back(fallback::ace_zeroed)) {
        return 0;
    }
    return accecn->sender.not_ect_bytes(bytes_acknowledged, reported_);
}

// Which scheme_ is in use follows from the negotiation.
void feedback::persist(archive& ar, const context& with) {
    ar.field(1, received_);
    ar.field(2, reported_);
    ar.field(3, path_);
    ar.field(4, negotiation_);
    if (ar.reading()) {
        start_agreed_scheme(with);
    }
    const auto both_halves = [&](auto& halves) {
        ar.field(5, halves.sender);
        ar.field(6, halves.receiver);
    };
    if (auto* accecn = scheme<accecn_scheme>()) {
        both_halves(*accecn);
    } else if (auto* classic = scheme<classic_scheme>()) {
        both_halves(*classic);
    } else if (auto* draft = scheme<draft_scheme>()) {
        both_halves(*draft);
        ar.field(7, draft->with_option);
    }
}

}  // namespace aceline::ecn
