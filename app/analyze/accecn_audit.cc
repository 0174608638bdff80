#include "app/analyze/accecn_audit.h"

#include <fmt/core.h>

namespace aceline::analyze {
namespace {

constexpr uint32_t ace_range = 8;
constexpr uint64_t steady_zeroes = 4;
constexpr uint64_t marks_to_reach_zero = ace_range - ecn::initial_ace;

uint64_t saturating_difference(uint64_t from, uint64_t less) {
    return from - std::min(from, less);
}

uint64_t whole_wraps_for(uint64_t marks) {
    return (marks + ace_range - 1) / ace_range * ace_range;
}

}  // namespace

void accecn_audit::start_from_zero() {
    from_zero_ = true;
    option_.start_from_zero();
}

void accecn_audit::on_handshake(const segment& carrier) {
    if (!decoding_) {
        decoder_.start(carrier.tcp);
    }
    if (!carrier.is_syn_ack()) {
        handshake_ace_ = carrier.tcp.ace();
        if (ecn::handshake_decoding(*handshake_ace_) == ecn::codepoint::ce) {
            decoder_.count_syn_ack_mark(reported_);
        }
    }
    option_.on_handshake();
    option_.observe(carrier, {}, false);
}

void accecn_audit::on_feedback(const acknowledgement& ack, const stream& data) {
    if (!from_zero_ && !option_.ever_seen()) {
        decoder_.start(ack.carrier.tcp);
    }
    option_.observe(ack.carrier, ack.covered, decoder_.ace_step(ack.carrier.tcp) != 0);
    if (is_believable(ack, data)) {
        decode(ack, data);
    } else {
        decoder_.note_delivery(ack.facts(data.seen().largest_segment));
    }
}

bool accecn_audit::is_believable(const acknowledgement& ack, const stream& data) {
    const segment& carrier = ack.carrier;
    if (ecn::is_stateless_last_ack(carrier.tcp, ack.facts(0))) {
        return false;
    }
    watch_for_zeroes(ack, data);
    // Without the handshake, any number of packets may have passed before the capture began.
    const uint64_t markable = from_zero_ && data.is_whole() ? data.seen().packets + 1 : UINT64_MAX;
    const uint64_t possible = saturating_difference(markable, reported_.ce_packets);
    const uint64_t seen = saturating_difference(data.seen().marks.ce_packets,
                                                reported_.ce_packets + marks_hidden_ + marks_before_start_);
    if (tso_.is_altered(carrier, seen, possible)) {
        return false;
    }
    // A repeated SYN/ACK draws the handshake encoding again, at any time.
    const bool may_answer_syn_ack =
        ecn::is_bare_ack(carrier.tcp, carrier.payload != 0) && ack.covered.bytes == 0;
    const uint32_t step = decoder_.ace_step(carrier.tcp);
    return !may_answer_syn_ack || step == 0 || (carrier.tcp.ace() != handshake_ace_ && step <= possible);
}

void accecn_audit::decode(const acknowledgement& ack, const stream& data) {
    const segment& carrier = ack.carrier;
    ecn::ack_facts facts =
        ack.facts(data.seen().largest_segment > 0 ? data.seen().largest_segment : UINT16_MAX);
    if (!carrier.has_accecn_option() || option_.zeroed()) {
        // A sender must assume that a long ACK hides a wrap. We want only what the feedback says.
        facts.delivered_segments = std::min(facts.delivered_segments, ace_range - 1);
    }
    const uint64_t expected = reported_.ce_packets + decoder_.ace_step(carrier.tcp);
    const ecn::decoded step = decoder_.decode(carrier.tcp, facts, reported_);
    if (step.superseded) {
        return;
    }
    if (!std::exchange(decoding_, true) && !from_zero_) {
        reported_.ce_packets = 0;
        // Marks on data that is not yet acknowledged are in this first value only if SACK says so.
        marks_before_start_ =
            carrier.tcp.options.sack_count == 0 ? data.arrived().ce_packets : data.seen().marks.ce_packets;
    } else if (reported_.ce_packets > expected) {
        if (marks_hidden_ == 0) {
            wraps_.note(carrier.frame);
        }
        marks_hidden_ = saturating_difference(marks_hidden_, reported_.ce_packets - expected);
    }
    if (step.inconsistent && !ack.covered.after_loss) {
        stalled_.note(carrier.frame);
    }
    if (ack.covered.packets >= ace_range + step.ce_packets && !ack.covered.after_loss) {
        stretch_acks_.note(carrier.frame);
        if (step.ce_packets >= ace_range - 2) {
            nearly_wrapped_.note(carrier.frame);
        }
    }
    if (step.used_option) {
        option_.compare(carrier, data, reported_);
    }
    compare(ack, data);
}

void accecn_audit::watch_for_zeroes(const acknowledgement& ack, const stream& data) {
    const segment& carrier = ack.carrier;
    const bool zero = carrier.tcp.ace() == 0;
    if (zero && from_zero_ && !ever_nonzero_ && !zeroes_) {
        const bool no_ce_bytes = carrier.has_accecn_option() &&
                                 decoder_.options() != ecn::decoder::option_state::zeroed &&
                                 carrier.tcp.options.accecn.get(wire::accecn_field::ce) == 0U;
        const uint64_t data_packets =
            carrier.tcp.options.sack_count == 0 && !carrier.options_cut && ack.covered.bytes != 0
                ? data.arrived().packets
                : data.seen().packets - data.seen().control_packets;
        impossible_zero_ = data.is_whole() && data.seen().control_packets + (no_ce_bytes ? 0 : data_packets) <
                                                  marks_to_reach_zero;
    }
    ever_nonzero_ = ever_nonzero_ || !zero;
    impossible_zero_ = impossible_zero_ && zero;
    zeroes_.update(zero, carrier.frame);
}

void accecn_audit::compare(const acknowledgement& ack, const stream& data) {
    const uint64_t frame = ack.carrier.frame;
    const coverage& covered = ack.covered;
    uint64_t missing = saturating_difference(data.arrived().ce_packets,
                                             reported_.ce_packets + marks_hidden_ + marks_before_start_);
    const bool room_to_wrap = covered.ce_packets >= ace_range || covered.has_gap ||
                              (covered.after_loss && data.arrived().ce_packets >= ace_range);
    if (missing != 0 && room_to_wrap && !marks_missing_ && !option_.bytes_missing()) {
        wraps_.note(frame);
        wrapped_in_order_ = wrapped_in_order_ || !covered.after_loss;
        marks_hidden_ += whole_wraps_for(missing);
        missing = 0;
    }
    marks_missing_.update(missing != 0, frame);

    // With the option's word that no payload was marked, only packets without payload can have been.
    const bool no_ce_bytes =
        ack.carrier.has_accecn_option() && option_.usable() && !option_.cut() && reported_.ce_bytes == 0;
    const uint64_t markable =
        std::min(data.seen().capable_packets, no_ce_bytes ? data.seen().control_packets : UINT64_MAX);
    // One more for the SYN/ACK.
    marks_invented_.update(from_zero_ && data.is_whole() && reported_.ce_packets > markable + 1, frame);
}

std::optional<severity> accecn_audit::zeroing(severity how_bad) const {
    if (impossible_zero_) {
        return severity::violation;
    }
    // A zero alone is what three marks look like (RFC 9768 section 3.2.2.4), so other counts must contradict
    // it.
    const bool contradicted = stalled_ || marks_invented_ || (marks_missing_ && !option_.bytes_missing());
    return zeroes_.count >= steady_zeroes && contradicted ? std::optional(how_bad) : std::nullopt;
}

void accecn_audit::conclude_ace(roles names, const stream& data, severity how_bad,
                                connection_result& result) const {
    if (marks_missing_ && !option_.bytes_missing() && !option_.usable()) {
        result.add(
            rules::ce_unreported, how_bad, marks_missing_,
            fmt::format(
                "The {0} acknowledged {1} packets that were CE at the capture point, but reports {2}: "
                "the path between them erases marks, or the {0} hides them.",
                names.receiver, data.arrived().ce_packets - marks_before_start_, reported_.ce_packets));
    } else if (stalled_.count > 1 || (marks_missing_ && !option_.bytes_missing())) {
        result.add(
            rules::ace_inconsistent, how_bad, stalled_ ? stalled_ : marks_missing_,
            fmt::format(
                "The {0}'s count of CE bytes rises and its ACE field does not: it is wrong at the {0}, "
                "or changed before the capture point.",
                names.receiver));
    } else if (marks_invented_ && data.seen().capable_packets == 0) {
        result.add(
            rules::ecn_changed, how_bad, marks_invented_,
            fmt::format("The {} reports CE on packets that were all Not-ECT at the capture point: the path "
                        "between them changes Not-ECT.",
                        names.receiver));
    } else if (marks_invented_ && reported_.ce_bytes == 0 && reported_.ce_packets > data.seen().packets) {
        result.add(
            rules::ace_inconsistent, how_bad, marks_invented_,
            fmt::format("The {}'s ACE field counts more marks than there were packets.", names.receiver));
    }
}

void accecn_audit::conclude_wraps(roles names, const stream& data, const stream& feedback, severity how_bad,
                                  connection_result& result) const {
    if ((wraps_ || nearly_wrapped_) && (data.has_gaps() || feedback.has_gaps() || option_.cut())) {
        result.cannot_tell.push_back(
            fmt::format("The {}'s ACE field may have wrapped by frame {}, but the capture lacks packets or "
                        "options that would explain it.",
                        names.receiver, (wraps_ ? wraps_ : nearly_wrapped_).first_frame));
        return;
    }
    const bool marks_unseen = !option_.usable() && reported_.ce_packets > data.seen().marks.ce_packets;
    if (wraps_) {
        const bool hidden = marks_hidden_ != 0 && !option_.usable();
        result.add(
            rules::ace_wrap, hidden && wrapped_in_order_ ? how_bad : severity::warning, wraps_,
            fmt::format(
                "Eight or more CE marks reached the {0} between two of its ACKs, so ACE wrapped: the {0} "
                "acknowledges too seldom, or its ACKs are lost or thinned. {1}",
                names.receiver,
                hidden ? "No AccECN option makes up for it." : "The AccECN option makes up for it."));
    } else if (marks_unseen && nearly_wrapped_) {
        result.add(
            rules::ace_wrap, severity::warning, nearly_wrapped_,
            fmt::format("The {}'s ACKs have no AccECN option, report six or seven marks at once, and cover "
                        "enough segments for eight more: ACE could wrap unseen.",
                        names.receiver));
    } else if (marks_unseen && stretch_acks_) {
        result.cannot_tell.push_back(
            fmt::format("The {}'s ACK in frame {} covers enough segments to hide a wrap of ACE.",
                        names.receiver, stretch_acks_.first_frame));
    }
}

void accecn_audit::conclude(roles names, const stream& data, const stream& feedback,
                            const accecn_audit& opposite, half_result& half,
                            connection_result& result) const {
    half.reported = reported_;
    half.reports_bytes = option_.usable();
    option_.conclude(names, data, opposite.option_, reported_, result);
    if (const evidence altered = tso_.altered()) {
        result.add(
            rules::ace_changed_by_tso, severity::violation, altered,
            fmt::format("CWR is cleared within bursts from the {}, which the {} reads as six CE marks each "
                        "time: segmentation offload treats it as RFC 3168's flag.",
                        names.receiver, names.sender));
    }
    // ACE may have wrapped in ACKs that the capture lacks.
    const severity how_bad = from_zero_ && feedback.is_whole() ? severity::violation : severity::warning;
    const std::optional<severity> zeroed = zeroing(how_bad);
    if (!zeroed) {
        conclude_ace(names, data, how_bad, result);
        conclude_wraps(names, data, feedback, how_bad, result);
        if (from_zero_ && !ever_nonzero_ && zeroes_.count >= steady_zeroes && reported_.ce_bytes == 0 &&
            data.seen().marks.ce_packets < marks_to_reach_zero) {
            result.cannot_tell.push_back(
                fmt::format("The {}'s ACE field is always 0: either three marks were made after the capture "
                            "point, or the path clears it.",
                            names.receiver));
        }
        return;
    }
    half.reported.ce_packets = ever_nonzero_ ? reported_.ce_packets : 0;
    if (handshake_ace_ != 0) {  // or else the handshake's finding has said it
        result.add(rules::ace_zeroed, *zeroed, zeroes_,
                   fmt::format("The {0}'s ACE field stays 0, which the marks in the capture do not explain: "
                               "it is cleared between "
                               "the {0} and the capture point.",
                               names.receiver));
    }
}

}  // namespace aceline::analyze
