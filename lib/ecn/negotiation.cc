// The handshake and its fall-backs: RFC 9768 sections 3.1 and 3.2.2.1, ECN++ sections 3.2.1 and 3.2.2.
#include <memory>

#include "ecn/feedback.h"

namespace aceline::ecn {
namespace {

// A SYN or SYN/ACK is tried twice as it is before it falls back.
constexpr uint32_t timeouts_before_plain = 2;
constexpr uint8_t cookie_mode_mask = 0b011;
constexpr uint8_t cookie_sack_bit = 0b100;

// ECN++ section 4.2.3.
bool wants_ect_syn(const policy& config, const host_cache::knowledge& known) {
    if (!config.ecn_plus_plus || config.feedback != mode::accecn) {
        return false;
    }
    return config.syn_ect == syn_strategy::always ||
           known.has_accecn.value_or(config.syn_ect == syn_strategy::cache_failures);
}

syn_level wanted_level(const policy& config, const host_cache::knowledge& known) {
    if (is_accurate(config.feedback)) {
        return wants_ect_syn(config, known) ? syn_level::ect_accecn : syn_level::accecn;
    }
    return config.feedback == mode::classic ? syn_level::classic : syn_level::plain;
}

bool contradicts(mode one, mode other) {
    return (one == mode::classic && is_accurate(other)) || (other == mode::classic && is_accurate(one));
}

}  // namespace

void feedback::open_active(const context& with, sender_traits traits) {
    l4s_ = traits.l4s;
    dctcp_echo_ = traits.dctcp_echo;
    const host_cache::knowledge known = with.worker.hosts_.about(with.remote, with.now);
    const syn_level wanted = wanted_level(with.config, known);
    const syn_level level = std::max(wanted, known.boldest);
    if (level != wanted) {
        fall_back(with, fallback::syn_cached);
    }
    syn_level_ = level;
    if (level < syn_level::classic) {
        offered_ = with.config.feedback;
    } else {
        offered_ = level == syn_level::classic ? mode::classic : mode::off;
    }
}

void feedback::open_passive(const context& with, sender_traits traits, const wire::tcp_header& syn,
                            codepoint mark) {
    l4s_ = traits.l4s;
    dctcp_echo_ = traits.dctcp_echo;
    offered_ = with.config.feedback;
    note_syn(with, syn, mark);
}

// Section 5.1 infers the mode from the third ACK. Keeping it in the cookie also serves Classic ECN, and
// survives the loss of that ACK.
uint8_t feedback::cookie_bits() const {
    return static_cast<uint8_t>(mode_) | (we_permit_sack_ && peer_permits_sack_ ? cookie_sack_bit : 0);
}

void feedback::open_from_cookie(const context& with, sender_traits traits, uint8_t bits) {
    l4s_ = traits.l4s;
    dctcp_echo_ = traits.dctcp_echo;
    offered_ = with.config.feedback;
    peer_permits_sack_ = (bits & cookie_sack_bit) != 0;
    enter(with, static_cast<mode>(bits & cookie_mode_mask));
    // Stamping the SYN/ACK again recalls what it said.
    wire::tcp_header syn_ack;
    syn_ack.options.present = wire::tcp_option::sack_permitted;
    stamp_syn_ack(syn_ack, {.kind = packet_kind::syn_ack});
}

// Section 3.1.5: this happens once, whatever arrives later.
void feedback::enter(const context& with, mode agreed) {
    mode_ = agreed;
    mode_chosen_ = true;
    ecn_plus_plus_ = with.config.ecn_plus_plus;
    option_allowed_ = with.config.accecn_option;
    sce_ = with.config.sce && agreed != mode::off && !(l4s_ && agreed == mode::accecn);
    if (agreed == mode::classic) {
        std::construct_at(
            &classic_, classic_scheme{{dctcp_echo_, sce_}, {dctcp_echo_, sce_, with.config.sce_dscp != 0}});
    } else if (agreed == mode::accecn_2014) {
        std::construct_at(&draft_);
    } else if (agreed == mode::accecn && with.config.feedback_check != 0) {
        accecn_.check.schedule(with.config.feedback_check, with.worker.random_);
    }
}

void feedback::note_syn(const context& with, const wire::tcp_header& syn, codepoint mark) {
    const mode requested = requested_by_syn(syn.ace());
    saw_classic_syn_ = saw_classic_syn_ || requested == mode::classic;
    saw_accecn_syn_ = saw_accecn_syn_ || requested == mode::accecn;
    handshake_mark_ = mark;
    if (!mode_chosen_) {
        peer_permits_sack_ = syn.options.has(wire::tcp_option::sack_permitted);
        enter(with, mode_after_syn(offered_, syn.ace()));
    }
    // The peer may have ended up without ECN, and would then not report marks.
    const bool sent_plain_syn = fell_back(fallback::syn_timeout) || syn_was_reset_;
    if (mode_ != mode::off && (requested == mode::off || sent_plain_syn)) {
        fall_back(with, fallback::plain_handshake);
    }
}

handshake_news feedback::on_syn(const context& with, const wire::tcp_header& syn, codepoint mark) {
    if (established_) {
        return {};
    }
    note_syn(with, syn, mark);
    if (is_accurate(offered_) && saw_classic_syn_ && saw_accecn_syn_) {
        with.worker.events_.add(counter::mixed_handshakes);
        return {.must_reset = true};
    }
    // Section 3.2.3.2.2: the client has not had our SYN/ACK, perhaps because of its option.
    if (mode_ == mode::accecn && sent_syn_ack_ && option_allowed_ && accecn_.path.on_test_lost()) {
        note_option_withdrawn(with);
    }
    return {};
}

handshake_news feedback::on_syn_ack(const context& with, const wire::tcp_header& syn_ack,
                                    const arrival& marks) {
    const bool first = !established_;
    const handshake_news result = first ? on_first_syn_ack(with, syn_ack) : handshake_news{};
    if (result.must_reset) {
        return result;
    }
    if (first || mode_ == mode::accecn) {
        count_syn_ack(marks);
    }
    if (mode_ == mode::accecn) {
        handshake_mark_ = marks.last;
        owes_handshake_ack_ = mode_after_syn_ack(mode::accecn, syn_ack.ace()) == mode::accecn;
        if (sends_ect_on_acks() && control_.on_try()) {
            stop_ect_on_control(with);
        }
        // A server that repeats itself, and has said nothing else, has not had our ACK.
        if (!first && !first_ace_tested_ && option_allowed_ && accecn_.path.on_test_lost()) {
            note_option_withdrawn(with);
        }
    }
    return result;
}

handshake_news feedback::on_first_syn_ack(const context& with, const wire::tcp_header& syn_ack) {
    const uint8_t flags = syn_ack.ace();
    const mode answered = mode_after_syn_ack(offered_, flags);
    if (!mode_chosen_) {
        peer_permits_sack_ = syn_ack.options.has(wire::tcp_option::sack_permitted);
        enter(with, answered);
        remember_answer(with, flags);
    } else if (contradicts(mode_, answered)) {
        with.worker.events_.add(counter::mixed_handshakes);
        return {.must_reset = true};
    } else if (mode_ != mode::off && answered == mode::off) {
        fall_back(with, fallback::plain_handshake);
    }
    if (mode_ != mode::accecn || answered != mode::accecn) {
        // ECN++ section 3.2.1.3: this server cannot say whether our SYN was marked.
        return finish_handshake(with, syn_level_ == syn_level::ect_accecn);
    }
    start_decoding(with, syn_ack);
    tests_option_on_data_ = true;
    return finish_handshake(with, judge_handshake_echo(with, flags));
}

void feedback::remember_answer(const context& with, uint8_t flags) {
    const bool sent_plain_syn = fell_back(fallback::syn_timeout) || syn_was_reset_;
    if (syn_was_reset_) {
        fall_back(with, fallback::syn_reset);
    }
    if (offered_ != mode::off && flags == syn_flags_for(offered_)) {
        fall_back(with, fallback::syn_reflected);
    }
    // RFC 3168 section 6.1.1. An AccECN client knows that the server is in AccECN mode, and may use ECT.
    if (sent_plain_syn && mode_ == mode::classic) {
        fall_back(with, fallback::plain_handshake);
    }
    if (sent_plain_syn && mode_ == mode::off) {
        with.worker.hosts_.note_blockage(with.remote, syn_level_, with.now);
    } else {
        with.worker.hosts_.note_answer(with.remote, syn_level_, is_accurate(mode_), with.now);
    }
}

// Section 3.2.2.2: however many marked SYN/ACKs arrive, they count as one.
void feedback::count_syn_ack(const arrival& marks) {
    received_ += {.ce_bytes = marks.bytes_of(codepoint::ce),
                  .ect0_bytes = marks.bytes_of(codepoint::ect0),
                  .ect1_bytes = marks.bytes_of(codepoint::ect1)};
    if (mode_ == mode::accecn_2014) {
        draft_.receiver.on_arrival(marks);
    }
    if (marks.last != codepoint::ce || counted_syn_ack_mark_) {
        return;
    }
    counted_syn_ack_mark_ = true;
    ++received_.ce_packets;
    if (mode_ == mode::classic) {
        classic_.receiver.on_marked_syn_ack();
    }
}

// Section 3.2.2.3. True if our SYN or SYN/ACK arrived as CE.
bool feedback::judge_handshake_echo(const context& with, uint8_t flags) {
    const std::optional<codepoint> arrived = handshake_decoding(flags);
    if (arrived && !(sent_ect_handshake_ && is_valid_transition(codepoint::ect0, *arrived)) &&
        !(sent_not_ect_handshake_ && is_valid_transition(codepoint::not_ect, *arrived))) {
        fall_back(with, fallback::ecn_mangled);
    }
    return arrived == codepoint::ce;
}

void feedback::start_decoding(const context& with, const wire::tcp_header& header) {
    accecn_.sender.start(header);
    if (accecn_.sender.options() == decoder::option_state::absent) {
        fall_back(with, fallback::option_absent);
    }
    note_option_state(with);
}

handshake_news feedback::on_handshake_ack(const context& with, const wire::tcp_header& ack,
                                          bool has_payload) {
    bool marked = false;
    if (mode_ == mode::accecn) {
        marked = on_accecn_handshake_ack(with, ack, has_payload);
    } else if (mode_ == mode::accecn_2014) {
        marked = sent_ect_handshake_ && ack.ace() == draft_2014::ace_of({draft_2014::counter::ci, 1});
    } else if (mode_ == mode::classic && sent_ect_handshake_ && ack.has(wire::tcp_flag::ece)) {
        marked = true;
        classic_.sender.on_marked_syn_ack(reported_);
    }
    return finish_handshake(with, marked);
}

// Table 4. True if our SYN/ACK arrived as CE.
bool feedback::on_accecn_handshake_ack(const context& with, const wire::tcp_header& ack, bool has_payload) {
    accecn_.path.on_delivered();
    start_decoding(with, ack);
    bool marked = ack.ace() == initial_ace + 1;
    if (is_bare_ack(ack, has_payload)) {
        skips_next_ack_ = true;
        handshake_aces_ |= static_cast<uint8_t>(1U << ack.ace());
        if (ack.ace() == 0) {
            fall_back(with, fallback::ace_zeroed);
        }
        marked = judge_handshake_echo(with, ack.ace());
    }
    if (marked) {
        accecn_.sender.count_syn_ack_mark(reported_);
    }
    return marked;
}

handshake_news feedback::finish_handshake(const context& with, bool marked) {
    static_assert(static_cast<int>(counter::negotiated_accecn_2014) == static_cast<int>(mode::accecn_2014));
    established_ = true;
    with.worker.events_.add(static_cast<counter>(mode_));
    with.worker.events_.add(counter::initial_window_reductions, marked ? 1 : 0);
    return {.initial_window_of_one = marked};
}

// RFC 3168 section 6.1.1.1: some firewalls answer ECN flags with a reset.
bool feedback::on_syn_reset(const context& /*with*/) {
    if (mode_chosen_ || offered_ == mode::off || syn_was_reset_ || fell_back(fallback::syn_timeout)) {
        return false;
    }
    syn_was_reset_ = true;
    return true;
}

void feedback::on_handshake_timeout(const context& with, packet_kind kind, uint32_t count) {
    if (kind == packet_kind::syn) {
        if (count >= timeouts_before_plain && offered_ != mode::off && !syn_was_reset_) {
            fall_back(with, fallback::syn_timeout);
        }
        return;
    }
    if (mode_ == mode::accecn && option_allowed_ && accecn_.path.on_test_lost()) {
        note_option_withdrawn(with);
    }
    if (count >= timeouts_before_plain && (is_accurate(mode_) || sent_ect_handshake_)) {
        fall_back(with, fallback::syn_ack_timeout);
        if (is_accurate(mode_)) {
            fall_back(with, fallback::plain_handshake);
        }
    }
}

codepoint feedback::stamp_syn(wire::tcp_header& header) {
    const bool plain = fell_back(fallback::syn_timeout) || syn_was_reset_;
    header.set_ace(plain ? plain_flags : syn_flags_for(offered_));
    we_permit_sack_ = header.options.has(wire::tcp_option::sack_permitted);
    if (plain || syn_level_ != syn_level::ect_accecn) {
        sent_not_ect_handshake_ = true;
        return codepoint::not_ect;
    }
    // Not ECT(1), even for L4S: the server may turn out to lack AccECN.
    sent_ect_handshake_ = true;
    return codepoint::ect0;
}

codepoint feedback::stamp_syn_ack(wire::tcp_header& header, const departure& what) {
    const codepoint mark = mark_for_syn_ack();
    sent_syn_ack_ = true;
    we_permit_sack_ = header.options.has(wire::tcp_option::sack_permitted);
    handshake_aces_ |= static_cast<uint8_t>(1U << handshake_encoding(mark));
    if (mark == codepoint::not_ect) {
        sent_not_ect_handshake_ = true;
    } else {
        sent_ect_handshake_ = true;
    }

    if (mode_ == mode::classic) {
        header.set_ace(classic_syn_ack_flags);
    } else if (mode_ == mode::off || fell_back(fallback::syn_ack_timeout)) {
        header.set_ace(plain_flags);
    } else if (mode_ == mode::accecn_2014) {
        header.set_ace(handshake_encoding(codepoint::not_ect));
    } else {
        header.set_ace(handshake_encoding(handshake_mark_));
        if (sends_option()) {
            accecn_.receiver.write_option(header.options, what.option_space, received_, true);
        }
    }
    return mark;
}

}  // namespace aceline::ecn
