#include "app/analyze/option_audit.h"

#include <fmt/core.h>

namespace aceline::analyze {
namespace {

using wire::accecn_field;

// Fewer ACKs or packets than this prove nothing by all being alike.
constexpr uint64_t long_run = 16;

uint64_t capable_bytes(const ecn::mark_counts& marks) {
    return marks.ce_bytes + marks.ect0_bytes + marks.ect1_bytes;
}

int64_t excess(uint64_t one, uint64_t other) {
    return static_cast<int64_t>(one - other);
}

}  // namespace

void option_audit::observe(const segment& carrier, const coverage& covered, bool ace_advanced) {
    cut_ = cut_ || carrier.options_cut;
    if (carrier.has_accecn_option()) {
        if (zeroed_ || is_zeroed(carrier.tcp.options.accecn)) {
            zeroed_.note(carrier.frame);
        }
        ++options_;
        absent_ = dry_acks_ = {};
        marks_without_option_ = false;
    } else if (carrier.options_blanked) {
        blanked_.note(carrier.frame);
    } else if (!carrier.options_cut) {
        absent_.note(carrier.frame);
        // SACK blocks may have left no room.
        if (covered.bytes != 0 && carrier.tcp.options.sack_count == 0) {
            dry_acks_.note(carrier.frame);
            marks_without_option_ = marks_without_option_ || (ace_advanced && covered.ce_packets != 0);
        }
    }
}

// RFC 9768 section 3.2.3.2.4. Later on, one counter may wrap to zero, but not all at once.
bool option_audit::is_zeroed(const wire::accecn_option& option) const {
    if (from_zero_ && options_ == 0) {
        return option.get(accecn_field::ect0) == 0U || option.get(accecn_field::ect1) == 0U;
    }
    return option.field_count >= 2 &&
           std::ranges::count(std::span(option.values).first(option.field_count), 0) == option.field_count;
}

void option_audit::compare(const segment& carrier, const stream& data, const ecn::mark_counts& reported) {
    const uint64_t frame = carrier.frame;
    const traffic_seen& seen = data.seen();
    const traffic_arrived& arrived = data.arrived();
    if (!std::exchange(compared_, true) && !from_zero_) {
        // What SACK blocks tell of is counted already, and will be acknowledged later.
        const uint64_t in_flight = seen.bytes + arrived.unseen_bytes - arrived.bytes;
        const uint64_t early = carrier.tcp.options.sack_count != 0 ? in_flight : 0;
        ce_allowance_ = excess(arrived.ce_bytes + early, reported.ce_bytes);
        capable_allowance_ = excess(arrived.capable_bytes + early, capable_bytes(reported));
    }
    // A field may be left out because it is the same as in an ACK that the capture lacks.
    const auto is_current = [&](accecn_field field, uint64_t count) {
        return carrier.tcp.options.accecn.get(field) || (count == 0 && !carrier.options_cut);
    };
    if (!is_current(accecn_field::ce, reported.ce_bytes)) {
        return;
    }
    // A capture that missed packets may also have missed the copy that arrived.
    const auto doubt = static_cast<int64_t>(arrived.unseen_bytes);
    ce_missing_.update(excess(arrived.ce_bytes, reported.ce_bytes) > ce_allowance_ + doubt, frame);
    if (!is_current(accecn_field::ect0, reported.ect0_bytes) ||
        !is_current(accecn_field::ect1, reported.ect1_bytes)) {
        return;
    }
    bleached_.update(excess(arrived.capable_bytes, capable_bytes(reported)) > capable_allowance_ + doubt,
                     frame);
    // A packet that the path duplicates counts twice, so a small surplus proves nothing.
    const uint64_t not_ect = seen.bytes - seen.capable_bytes();
    const int64_t surplus = excess(capable_bytes(reported), seen.capable_bytes() + arrived.unseen_bytes);
    invented_.update(from_zero_ && data.syn_seen() && not_ect > seen.capable_bytes() &&
                         surplus > static_cast<int64_t>(not_ect / 2),
                     frame);
}

void option_audit::conclude_presence(roles names, const option_audit& opposite,
                                     connection_result& result) const {
    if (blanked_) {
        result.add(
            rules::option_stripped, severity::violation, blanked_,
            fmt::format("The {0}'s segments have a run of NOPs and no AccECN option: it was overwritten "
                        "between the {0} and the capture point.",
                        names.receiver));
    } else if (cut_) {
        result.cannot_tell.push_back(fmt::format(
            "The snap length cuts off the {}'s TCP options, so the bytes that it reports may be incomplete.",
            names.receiver));
    } else if (options_ == 0 && absent_ && opposite.ever_seen() && from_zero_ &&
               (handshake_seen_ || dry_acks_)) {
        result.add(
            rules::option_stripped, severity::warning, absent_,
            fmt::format("The {0} sends the AccECN option, but none comes from the {1}: either it is stripped "
                        "between the {1} and the capture point, or the {1} does not send it.",
                        names.sender, names.receiver));
    } else if (options_ == 0 && dry_acks_) {
        result.cannot_tell.push_back(
            fmt::format("No AccECN option comes from the {}, so only its count of CE packets is checked.",
                        names.receiver));
    } else if (dry_acks_.count >= long_run && (marks_without_option_ || options_ == 1)) {
        result.add(
            rules::option_stripped, severity::warning, dry_acks_,
            fmt::format("The {}'s AccECN options stop for good: either the path strips them, or it gave up "
                        "because options are stripped or lost on its side of the capture point.",
                        names.receiver));
    }
}

void option_audit::conclude(roles names, const stream& data, const option_audit& opposite,
                            const ecn::mark_counts& reported, connection_result& result) const {
    conclude_presence(names, opposite, result);
    if (zeroed_) {
        result.add(
            rules::option_zeroed, severity::violation, zeroed_,
            fmt::format("The {0}'s AccECN option has zero in counters that start at 1: it was zeroed between "
                        "the {0} and the capture point.",
                        names.receiver));
        return;
    }
    const severity how_bad = from_zero_ ? severity::violation : severity::warning;
    const traffic_arrived& arrived = data.arrived();
    if (bleached_) {
        result.add(
            rules::ecn_bleached, how_bad, bleached_,
            fmt::format("The {0} acknowledged {1} bytes that were ECT or CE at the capture point, but counts "
                        "only {2} as such: the path between them clears the IP-ECN field.",
                        names.receiver, arrived.capable_bytes - capable_allowance_, capable_bytes(reported)));
    } else if (ce_missing_) {
        result.add(
            rules::ce_unreported, how_bad, ce_missing_,
            fmt::format("The {0} acknowledged {1} bytes that were CE at the capture point, but reports {2}: "
                        "the path between them erases marks, or the {0} hides them.",
                        names.receiver, arrived.ce_bytes - ce_allowance_, reported.ce_bytes));
    }
    if (invented_) {
        result.add(rules::ecn_changed, how_bad, invented_,
                   fmt::format(
                       "The {} counts {} bytes as ECT or CE, and only {} were at the capture point: the path "
                       "between them changes Not-ECT.",
                       names.receiver, capable_bytes(reported), data.seen().capable_bytes()));
    }
    const ecn::mark_counts& seen = data.seen().marks;
    const uint64_t many_bytes = long_run * data.seen().largest_segment;
    const bool to_ect0 =
        seen.ect0_bytes == 0 && seen.ect1_bytes != 0 && reported.ect0_bytes > arrived.unseen_bytes;
    // An SCE queue changes some ECT(0) packets, never all.
    const bool to_ect1 = seen.ect1_bytes == 0 && seen.ect0_bytes != 0 && reported.ect0_bytes == 0 &&
                         reported.ect1_bytes > many_bytes;
    if (from_zero_ && data.syn_seen() && !cut_ && (to_ect0 || to_ect1)) {
        result.add(rules::ect_remarked, severity::warning, {result.first_frame, 1},
                   fmt::format("Data that is ECT({}) at the capture point reaches the {} as ECT({}).",
                               to_ect0 ? 1 : 0, names.receiver, to_ect0 ? 0 : 1));
    }
}

}  // namespace aceline::analyze
