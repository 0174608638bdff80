#include "app/analyze/connection.h"

#include <fmt/core.h>

namespace aceline::analyze {

connection::connection(const segment& first, const settings& config)
    : handshake_(config.accecn_2014 ? ecn::mode::accecn_2014 : ecn::mode::accecn),
      halves_{half_connection(client_to_server, config), half_connection(server_to_client, config)} {
    // Without a handshake, the lower port is taken for the server's.
    const bool from_client =
        first.is_syn() || (!first.is_syn_ack() && first.tcp.source_port >= first.tcp.destination_port);
    result_.client = from_client ? first.source() : first.destination();
    result_.server = from_client ? first.destination() : first.source();
    result_.seen_at = first.seen_at;
    result_.first_frame = first.frame;
    result_.start = result_.end = first.time;
    if (first.tcp.has(wire::tcp_flag::syn)) {
        halves_[0].start_from_zero();
        halves_[1].start_from_zero();
    }
}

void connection::add(const segment& sent) {
    const size_t from = end_of(sent);
    if (copies_.is_copy(from, sent)) {
        return;
    }
    half_connection& own = halves_[from];
    half_connection& opposite = halves_[1 - from];
    routes_[from] = sent.seen_at;
    result_.end = std::max(result_.end, sent.time);
    // What follows a reset shows that it was not heeded, or was answered with another SYN.
    reset_ = sent.tcp.has(wire::tcp_flag::rst) || (reset_ && sent.is_pure_ack());
    if (sent.tcp.has(wire::tcp_flag::rst)) {
        return;
    }
    bool handshake_encoded = true;
    if (sent.tcp.has(wire::tcp_flag::syn)) {
        handshake_.on_syn(from, sent, result_);
    } else {
        handshake_encoded = handshake_.on_segment(from, sent, result_);
    }
    if (sent.tcp.has(wire::tcp_flag::ack) && handshake_encoded) {
        opposite.on_handshake_feedback(sent);
    } else if (sent.tcp.has(wire::tcp_flag::ack)) {
        opposite.on_feedback(sent, own, handshake_.mode());
    }
    own.on_sent(sent, handshake_.mss());
}

connection::match connection::matches(const segment& sent) const {
    const size_t from = end_of(sent);
    if (routes_[from]) {
        return routes_[from] == sent.seen_at ? match::same_route : match::none;
    }
    if (routes_[1 - from]->reversed() == sent.seen_at) {
        return match::return_route;
    }
    // A tap gives each direction an interface of its own.
    const bool answers = sent.tcp.has(wire::tcp_flag::ack) && halves_[1 - from].data().is_near(sent.tcp.ack);
    return answers ? match::other_route : match::none;
}

bool connection::is_replaced_by(const segment& sent) const {
    if (!sent.is_syn()) {
        return false;
    }
    const std::optional<seq32> isn = handshake_.isn(end_of(sent));
    if (sent.repeats != repetition::none) {
        return false;
    }
    if (!isn) {
        return !handshake_.began() || closed();  // or else both ends are opening at once
    }
    return isn != sent.tcp.seq || (closed() && established());
}

bool connection::is_stray() const {
    constexpr uint64_t closing_exchange = 4;
    const traffic_seen& one = halves_[0].data().seen();
    const traffic_seen& other = halves_[1].data().seen();
    return !handshake_.began() && one.bytes + other.bytes == 0 &&
           one.packets + other.packets <= closing_exchange;
}

std::optional<ecn::mode> connection::final_mode() {
    if (handshake_.answered()) {
        return handshake_.mode();
    }
    if (halves_[0].looks_accecn() || halves_[1].looks_accecn()) {
        result_.cannot_tell.emplace_back(
            "The capture lacks the handshake: AccECN is inferred, and marks count from the first ACK.");
        return handshake_.accurate();
    }
    const bool capable =
        halves_[0].data().seen().capable_bytes() + halves_[1].data().seen().capable_bytes() != 0;
    if (capable && halves_[0].looks_classic() && halves_[1].looks_classic()) {
        result_.cannot_tell.emplace_back(
            "The capture lacks the handshake: Classic ECN is inferred, and its feedback is not judged.");
        return ecn::mode::classic;
    }
    result_.cannot_tell.emplace_back(
        handshake_.began() ? "The capture has no SYN/ACK, so the feedback mode is unknown."
                           : "The capture lacks the handshake, and nothing else shows the feedback mode.");
    return std::nullopt;
}

connection_result connection::conclude() {
    result_.handshake_seen = handshake_.answered();
    result_.feedback = final_mode();
    for (size_t from : {0, 1}) {
        const agreement agreed{result_.feedback, result_.handshake_seen, handshake_.fell_back(),
                               handshake_.all_marked(from)};
        (from == 0 ? result_.to_server : result_.to_client) =
            halves_[from].conclude(agreed, halves_[1 - from], result_);
    }
    if (result_.verdict() == "cannot-tell" && result_.cannot_tell.empty()) {
        result_.cannot_tell.emplace_back(
            "Nothing was marked, and without byte counters only a mark tests the feedback.");
    }
    if (copies_.copies() != 0) {
        result_.notes.push_back(fmt::format(
            "{} frames repeat an earlier one, as on a bridge or in a merged file, and are left out.",
            copies_.copies()));
    }
    std::ranges::stable_sort(result_.findings, {},
                             [](const finding& each) { return each.frames.first_frame; });
    return std::move(result_);
}

}  // namespace aceline::analyze
