#include "app/analyze/handshake_audit.h"

#include <fmt/core.h>

#include "ecn/handshake.h"

namespace aceline::analyze {
namespace {

using wire::ecn_codepoint;

template <class... Numbers>
constexpr uint8_t set_of(Numbers... members) {
    return static_cast<uint8_t>(((1U << static_cast<unsigned>(members)) | ...));
}

constexpr uint8_t accecn_syns = static_cast<uint8_t>(~set_of(ecn::plain_flags, ecn::classic_syn_flags));
constexpr uint8_t accecn_syn_acks = set_of(0b010, 0b011, 0b100, 0b110, ecn::reserved_syn_ack_flags);

roles roles_from(size_t end) {
    return end == 0 ? client_to_server : server_to_client;
}

// Repeats of a handshake packet would repeat its finding.
void add_once(connection_result& result, const rule& broken, const segment& at, std::string message) {
    const auto same = std::ranges::find(result.findings, message, &finding::message);
    if (same == result.findings.end()) {
        result.add(broken, severity::violation, {at.frame, 1}, std::move(message));
    } else {
        same->frames.note(at.frame);
    }
}

// `sent` is the set of codepoints that copies of the packet had at the capture point.
void check_reflection(uint8_t sent, std::string_view packet, std::string_view receiver, const segment& reply,
                      connection_result& result) {
    const std::optional<ecn_codepoint> arrived = ecn::handshake_decoding(reply.tcp.ace());
    if (!arrived || sent == 0) {
        return;
    }
    auto example = ecn_codepoint::not_ect;
    for (const auto each :
         {ecn_codepoint::not_ect, ecn_codepoint::ect1, ecn_codepoint::ect0, ecn_codepoint::ce}) {
        if ((sent & set_of(each)) != 0) {
            if (ecn::is_valid_transition(each, *arrived)) {
                return;
            }
            example = each;
        }
    }
    add_once(
        result, *arrived == ecn_codepoint::not_ect ? rules::ecn_bleached : rules::ecn_changed, reply,
        fmt::format("The {} was {} at the capture point, and the {} says that it arrived as {}: the path "
                    "between them changed it.",
                    packet, name_of(example), receiver, name_of(*arrived)));
}

}  // namespace

void handshake_audit::on_syn(size_t from, const segment& sent, connection_result& result) {
    ends_[from].isn = sent.tcp.seq;
    if (const uint32_t offer = sent.tcp.options.mss;
        sent.tcp.options.has(wire::tcp_option::mss) && offer != 0) {
        mss_ = mss_ == 0 ? offer : std::min(mss_, offer);
    }
    if (sent.is_syn()) {
        check_syn(from, sent, result);
    } else {
        ends_[1 - from].isn = ends_[1 - from].isn.value_or(sent.tcp.ack - 1);
        check_syn_ack(from, sent, result);
    }
}

void handshake_audit::check_syn(size_t from, const segment& syn, connection_result& result) {
    end_state& end = ends_[from];
    const uint8_t flags = syn.tcp.ace();
    const std::string_view who = roles_from(from).sender;
    end.repeated_syn = end.syn_flags != 0;
    end.syn_flags |= set_of(flags);
    end.syn_codepoints |= set_of(syn.ip.ecn);
    if (flags != ecn::plain_flags && flags != ecn::classic_syn_flags && flags != ecn::accecn_syn_flags) {
        add_once(
            result, rules::handshake_reserved, syn,
            fmt::format("The SYN has AE, CWR, ECE = {:03b}, which is reserved: the {} sent it, or the path "
                        "before the capture point changed it.",
                        flags, who));
    }
    if ((end.syn_flags & set_of(ecn::classic_syn_flags)) != 0 &&
        (end.syn_flags & set_of(ecn::accecn_syn_flags)) != 0) {
        add_once(result, rules::handshake_mixed, syn,
                 fmt::format("The {} sent both an AccECN SYN and a Classic ECN SYN.", who));
    }
    if (syn.has_accecn_option()) {
        add_once(result, rules::option_on_syn, syn, fmt::format("The {}'s SYN has an AccECN option.", who));
    }
}

void handshake_audit::check_syn_ack(size_t from, const segment& syn_ack, connection_result& result) {
    end_state& end = ends_[from];
    const end_state& peer = ends_[1 - from];
    const uint8_t flags = syn_ack.tcp.ace();
    const std::string_view who = roles_from(from).sender;
    end.syn_ack_flags |= set_of(flags);
    end.syn_ack_codepoints |= set_of(syn_ack.ip.ecn);

    ecn::mode offered = accurate_;
    if (peer.syn_flags != 0 && (peer.syn_flags & accecn_syns) == 0) {
        offered = peer.syn_flags == set_of(ecn::plain_flags) ? ecn::mode::off : ecn::mode::classic;
    }
    const ecn::mode agreed = ecn::mode_after_syn_ack(offered, flags);
    const bool mirrors =
        ((peer.syn_flags == 0 ? set_of(ecn::accecn_syn_flags) : peer.syn_flags) & set_of(flags)) != 0;
    if (agreed == ecn::mode::accecn) {
        check_reflection(peer.syn_codepoints, "SYN", who, syn_ack, result);
    } else if (agreed == ecn::mode::off && flags != ecn::plain_flags && mirrors) {
        add_once(
            result, rules::handshake_reflected, syn_ack,
            fmt::format("The SYN/ACK mirrors the SYN's flags ({:03b}), so ECN is off: the {} or a middlebox "
                        "in front of it is broken.",
                        flags, who));
    } else if (agreed == ecn::mode::off && flags != ecn::plain_flags) {
        add_once(
            result, rules::handshake_unrequested, syn_ack,
            fmt::format("The SYN/ACK has AE, CWR, ECE = {:03b}, which no SYN asked for: the {} sent it, or "
                        "the path on its side changed the flags.",
                        flags, who));
    }
    if (flags == ecn::reserved_syn_ack_flags) {
        add_once(result, rules::handshake_reserved, syn_ack,
                 fmt::format("The {}'s SYN/ACK has AE, CWR, ECE = 101, which is reserved.", who));
    }
    if ((end.syn_ack_flags & accecn_syn_acks) != 0 &&
        (end.syn_ack_flags & set_of(ecn::classic_syn_ack_flags)) != 0) {
        add_once(result, rules::handshake_mixed, syn_ack,
                 fmt::format("The {} sent both an AccECN SYN/ACK and a Classic ECN SYN/ACK.", who));
    }
    // After a timeout, a server in AccECN mode may clear the flags of its SYN/ACK (section 3.2.3.2.2).
    fell_back_ = fell_back_ || (peer.repeated_syn && flags == ecn::plain_flags) ||
                 (mode_ && mode_ != agreed) || std::popcount(peer.syn_flags) > 1;
    if (!mode_ || (mode_ == ecn::mode::off && !peer.spoke)) {
        mode_ = agreed;
    }
}

bool handshake_audit::on_segment(size_t from, const segment& sent, connection_result& result) {
    end_state& end = ends_[from];
    const end_state& peer = ends_[1 - from];
    if (std::exchange(end.spoke, true)) {
        return false;
    }
    const uint8_t ace = sent.tcp.ace();
    if (peer.syn_ack_flags == 0) {
        // The capture lacks the SYN/ACK, but the ACK of it still holds no count (section 3.2.2.1).
        return accurate_ == ecn::mode::accecn && (end.syn_flags & accecn_syns) != 0 &&
               sent.tcp.seq == *end.isn + 1 && ecn::is_bare_ack(sent.tcp, sent.payload != 0) &&
               ecn::handshake_decoding(ace).has_value();
    }
    // Of several SYN/ACKs the first to arrive decides, and only this segment shows which that was.
    if ((peer.syn_ack_flags & set_of(ecn::plain_flags)) != 0 && mode_ == ecn::mode::accecn && ace == 0) {
        mode_ = ecn::mode::off;
    }
    if (mode_ != ecn::mode::accecn || !ecn::is_bare_ack(sent.tcp, sent.payload != 0) ||
        sent.tcp.ack != *peer.isn + 1 || (end.isn && sent.tcp.seq != *end.isn + 1)) {
        return false;
    }
    const std::string_view who = roles_from(from).sender;
    if (ace == 0) {
        add_once(
            result, rules::ace_zeroed, sent,
            fmt::format("The ACK of the SYN/ACK has ACE = 0, so its receiver turns ECN off: the flags of one "
                        "of the two were cleared between the capture point and the {}.",
                        who));
    } else if (!ecn::handshake_decoding(ace)) {
        add_once(
            result, rules::handshake_reserved, sent,
            fmt::format("The {}'s ACK of the SYN/ACK has ACE = {:03b}, which the handshake does not use.",
                        who, ace));
    }
    check_reflection(peer.syn_ack_codepoints, "SYN/ACK", who, sent, result);
    return true;
}

bool handshake_audit::all_marked(size_t from) const {
    return (ends_[from].syn_codepoints | ends_[from].syn_ack_codepoints) == set_of(ecn_codepoint::ce);
}

}  // namespace aceline::analyze
