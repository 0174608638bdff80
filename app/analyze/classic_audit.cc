#include "app/analyze/classic_audit.h"

#include <fmt/core.h>

namespace aceline::analyze {

void classic_audit::on_data(const segment& sent) {
    constexpr duration any_round_trip = 2s;
    if (sent.tcp.has(wire::tcp_flag::cwr)) {
        // The sender has heard an echo, even if the capture lacks it.
        cwr_seen_ = true;
        wire::tcp_header header = sent.tcp;
        decoder_.on_window_reduced();
        decoder_.write(header);
        last_signal_frame_ = sent.frame;
        unechoed_ = {};
    }
    if (echoes_ && sent.payload != 0 && sent.ip.ecn != wire::ecn_codepoint::not_ect &&
        sent.time - first_echo_time_ > any_round_trip) {
        data_long_after_echo_ = true;
    }
}

void classic_audit::on_feedback(const acknowledgement& ack) {
    const segment& carrier = ack.carrier;
    const bool echo = carrier.tcp.has(wire::tcp_flag::ece);
    if (echo) {
        first_echo_time_ = echoes_ ? first_echo_time_ : carrier.time;
        echoes_.note(carrier.frame);
        last_signal_frame_ = carrier.frame;
        unechoed_ = {};
    } else if (ack.covered.ce_packets != 0 && !ack.covered.has_gap &&
               ack.covered.first_ce_frame >= last_signal_frame_) {
        mark_itself_unechoed_ = (unechoed_ && mark_itself_unechoed_) || ack.covered.ends_in_ce;
        unechoed_.note(carrier.frame);
    }
    decoder_.on_ack(carrier.tcp, ack.facts(0), reported_);
}

void classic_audit::conclude(roles names, const stream& data, connection_result& result) const {
    // DCTCP echoes a mark on one ACK only, which may be lost.
    constexpr uint64_t more_than_lost_acks = 3;
    if (unechoed_.count >= (echoes_ ? more_than_lost_acks : 1)) {
        const bool proven = mark_itself_unechoed_ || unechoed_.count >= more_than_lost_acks;
        result.add(
            rules::ce_unreported, proven ? severity::violation : severity::warning, unechoed_,
            fmt::format("The {0} acknowledges CE packets without ECE: the path between the capture point and "
                        "the {0} erases the marks or the echo, or the {0} hides them.",
                        names.receiver));
    }
    if (echoes_ && data.seen().capable_packets == 0 && !data.seen().capable_syn_ack &&
        data.seen().packets != 0 && data.is_whole()) {
        result.add(
            rules::ecn_changed, severity::violation, echoes_,
            fmt::format("The {} echoes CE for packets that were all Not-ECT at the capture point: the path "
                        "between them changes Not-ECT.",
                        names.receiver));
    } else if (data_long_after_echo_ && !cwr_seen_ && !data.has_gaps()) {
        result.add(
            rules::ece_unanswered, severity::warning, echoes_,
            fmt::format("The {0} never answers ECE with CWR: one of the two is cleared between the capture "
                        "point and the {0}, or the {0} ignores congestion.",
                        names.sender));
    }
}

}  // namespace aceline::analyze
