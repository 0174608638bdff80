#include "ecn/negotiation.h"

#include <algorithm>

namespace aceline::ecn {
namespace {

// A SYN or SYN/ACK is tried twice as it is before it falls back.
constexpr uint32_t timeouts_before_fallback = 2;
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

mode offer_at(syn_level level, const policy& config) {
    if (level < syn_level::classic) {
        return config.feedback;
    }
    return level == syn_level::classic ? mode::classic : mode::off;
}

bool contradicts(mode one, mode other) {
    return (one == mode::classic && is_accurate(other)) || (other == mode::classic && is_accurate(one));
}

}  // namespace

// Section 3.1.4.1: after SYNs with ECT, one asks for AccECN without it.
bool negotiation::gave_up() const {
    return syn_was_reset_ || syn_timeouts_ >= timeouts_before_fallback + (syn_was_ect() ? 1 : 0);
}

void negotiation::start(sender_traits traits, mode offer) {
    wants_l4s_ = traits.l4s;
    wants_dctcp_echo_ = traits.dctcp_echo;
    offered_ = offer;
}

void negotiation::open_active(const context& with, path_state& path, sender_traits traits) {
    const host_cache::knowledge known = with.worker.hosts.about(with.remote, with.now);
    const syn_level wanted = wanted_level(with.config, known);
    const syn_level level = std::max(wanted, known.first_level);
    if (level != wanted) {
        path.fall_back(with, fallback::syn_cached);
    }
    syn_level_ = level;
    start(traits, offer_at(level, with.config));
}

void negotiation::open_passive(const context& with, path_state& path, sender_traits traits,
                               const wire::tcp_header& syn, codepoint mark) {
    start(traits, with.config.feedback);
    note_syn(with, path, syn, mark);
}

// Section 5.1 infers the mode from the third ACK. Keeping it in the cookie also serves Classic ECN, and
// survives the loss of that ACK.
uint8_t negotiation::cookie_bits() const {
    return static_cast<uint8_t>(agreed_) | (we_permit_sack_ && peer_permits_sack_ ? cookie_sack_bit : 0);
}

void negotiation::open_from_cookie(const context& with, path_state& path, sender_traits traits,
                                   uint8_t bits) {
    start(traits, with.config.feedback);
    peer_permits_sack_ = (bits & cookie_sack_bit) != 0;
    decide(with, path, static_cast<mode>(bits & cookie_mode_mask));
}

// Section 3.1.5: the mode is decided once, whatever arrives later.
void negotiation::decide(const context& with, path_state& path, mode outcome) {
    agreed_ = outcome;
    decided_ = true;
    path.on_mode_agreed(with.config, outcome, wants_l4s_);
}

void negotiation::note_syn(const context& with, path_state& path, const wire::tcp_header& syn,
                           codepoint mark) {
    const mode requested = requested_by_syn(syn.ace());
    saw_classic_syn_ = saw_classic_syn_ || requested == mode::classic;
    saw_accecn_syn_ = saw_accecn_syn_ || requested == mode::accecn;
    latest_syn_mark_ = mark;
    if (!decided_) {
        peer_permits_sack_ = syn.options.has(wire::tcp_option::sack_permitted);
        decide(with, path, mode_after_syn(offered_, syn.ace()));
    }
    // The peer may have ended up without ECN, and would then not report marks.
    if (agreed_ != mode::off && (requested == mode::off || gave_up())) {
        path.fall_back(with, fallback::plain_handshake);
    }
}

bool negotiation::on_further_syn(const context& with, path_state& path, const wire::tcp_header& syn,
                                 codepoint mark) {
    note_syn(with, path, syn, mark);
    if (is_accurate(offered_) && saw_classic_syn_ && saw_accecn_syn_) {
        with.worker.events.add(counter::mixed_handshakes);
        return false;
    }
    return true;
}

bool negotiation::on_first_syn_ack(const context& with, path_state& path, const wire::tcp_header& syn_ack) {
    const mode answered = mode_after_syn_ack(offered_, syn_ack.ace());
    if (!decided_) {
        peer_permits_sack_ = syn_ack.options.has(wire::tcp_option::sack_permitted);
        decide(with, path, answered);
        remember_answer(with, path, syn_ack.ace());
    } else if (contradicts(agreed_, answered)) {
        with.worker.events.add(counter::mixed_handshakes);
        return false;
    } else if (agreed_ != mode::off && answered == mode::off) {
        path.fall_back(with, fallback::plain_handshake);
    }
    return true;
}

void negotiation::remember_answer(const context& with, path_state& path, uint8_t flags) const {
    if (syn_was_reset_) {
        path.fall_back(with, fallback::syn_reset);
    }
    if (offered_ != mode::off && flags == syn_flags_for(offered_)) {
        path.fall_back(with, fallback::syn_reflected);
    }
    // RFC 3168 section 6.1.1. An AccECN client knows that the server is in AccECN mode, and may use ECT.
    if (gave_up() && agreed_ == mode::classic) {
        path.fall_back(with, fallback::plain_handshake);
    }
    const bool needed_not_ect = syn_was_ect() && syn_timeouts_ >= timeouts_before_fallback &&
                                handshake_decoding(flags).value_or(codepoint::not_ect) == codepoint::not_ect;
    if (needed_not_ect || (gave_up() && agreed_ == mode::off)) {
        with.worker.hosts.note_blockage(with.remote, syn_level_, with.now);
    } else {
        with.worker.hosts.note_answer(with.remote, syn_level_, is_accurate(agreed_), with.now);
    }
}

// Section 3.2.2.3.
bool negotiation::check_handshake_echo(const context& with, path_state& path, uint8_t flags) const {
    const std::optional<codepoint> arrived = handshake_decoding(flags);
    if (arrived && !(sent_ect_ && is_valid_transition(codepoint::ect0, *arrived)) &&
        !(sent_not_ect_ && is_valid_transition(codepoint::not_ect, *arrived))) {
        path.fall_back(with, fallback::ecn_mangled);
    }
    return arrived == codepoint::ce;
}

bool negotiation::on_marked_syn_ack() {
    const bool first = !saw_marked_syn_ack_;
    saw_marked_syn_ack_ = true;
    return first;
}

handshake_news negotiation::finish(const context& with, path_state& path, bool marked) {
    static_assert(static_cast<int>(counter::negotiated_accecn_2014) == static_cast<int>(mode::accecn_2014));
    established_ = true;
    path.on_established(agreed_, we_permit_sack_ && peer_permits_sack_);
    with.worker.events.add(static_cast<counter>(agreed_));
    with.worker.events.add(counter::initial_window_reductions, marked ? 1 : 0);
    return {.initial_window_of_one = marked};
}

// RFC 3168 section 6.1.1.1: some firewalls answer ECN flags with a reset.
bool negotiation::on_syn_reset() {
    if (decided_ || !syn_asks_for_ecn()) {
        return false;
    }
    syn_was_reset_ = true;
    return true;
}

void negotiation::on_syn_timeout(const context& with, path_state& path, uint32_t count) {
    if (!syn_asks_for_ecn()) {
        return;
    }
    syn_timeouts_ = std::min(count, 3U) & 3U;
    if (count >= timeouts_before_fallback) {
        path.fall_back(with, fallback::syn_timeout);
    }
}

void negotiation::on_syn_ack_timeout(const context& with, path_state& path, uint32_t count) const {
    if (count >= timeouts_before_fallback && (is_accurate(agreed_) || sent_ect_)) {
        path.fall_back(with, fallback::syn_ack_timeout);
        if (is_accurate(agreed_)) {
            path.fall_back(with, fallback::plain_handshake);
        }
    }
}

codepoint negotiation::note_sent(const wire::tcp_header& header, codepoint mark) {
    we_permit_sack_ = header.options.has(wire::tcp_option::sack_permitted);
    sent_ect_ = sent_ect_ || mark != codepoint::not_ect;
    sent_not_ect_ = sent_not_ect_ || mark == codepoint::not_ect;
    return mark;
}

codepoint negotiation::stamp_syn(wire::tcp_header& syn) {
    syn.set_ace(gave_up() ? plain_flags : syn_flags_for(offered_));
    const bool capable = syn_was_ect() && !syn_was_reset_ && syn_timeouts_ < timeouts_before_fallback;
    // Not ECT(1), even for L4S: the server may turn out to lack AccECN.
    return note_sent(syn, capable ? codepoint::ect0 : codepoint::not_ect);
}

codepoint negotiation::stamp_syn_ack(const path_state& path, wire::tcp_header& syn_ack) {
    if (agreed_ == mode::classic) {
        syn_ack.set_ace(classic_syn_ack_flags);
    } else if (agreed_ == mode::off || path.fell_back(fallback::syn_ack_timeout)) {
        syn_ack.set_ace(plain_flags);
    } else {
        syn_ack.set_ace(handshake_encoding(agreed_ == mode::accecn ? latest_syn_mark_ : codepoint::not_ect));
    }
    sent_syn_ack_ = true;
    return note_sent(syn_ack, path.mark_for(packet_kind::syn_ack));
}

}  // namespace aceline::ecn
