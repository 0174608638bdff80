#include "app/analyze/half_connection.h"

#include <fmt/format.h>

namespace aceline::analyze {
namespace {

constexpr size_t most_timeline_points = 512;
// Fewer packets than this prove nothing by all being alike.
constexpr uint64_t many_packets = 16;

// A capture on a host can hold super-segments, from before TSO or after GRO.
uint32_t wire_segment_size(const segment& sent, uint32_t mss) {
    constexpr uint32_t ethernet_mtu = 1500;
    const uint32_t options = sent.tcp.parsed_length - wire::tcp_base_length;
    if (mss > options) {
        return mss - options;
    }
    const uint32_t usual = ethernet_mtu - wire::ip_header_length_for(sent.ip.source) - sent.tcp.parsed_length;
    return sent.payload % usual == 0 ? usual : 0;
}

}  // namespace

// An SCE queue marks here and there. An L4S sender changes codepoint once or twice: when its congestion
// control is set, and if it falls back.
std::string_view half_connection::signal_of(const half_result& half) const {
    const ecn::mark_counts& seen = half.seen;
    if (seen.ect1_bytes == 0 && seen.ect0_bytes != 0) {
        return half.reported.ect1_bytes != 0 ? "sce" : "classic";
    }
    if (seen.ect1_bytes == 0) {
        return seen.ce_bytes != 0 ? "classic" : "none";
    }
    const bool changed_at_sender =
        !has_sce_dscp_ && returns_to_ect0_ <= 1 &&
        (first_ect_ == wire::ecn_codepoint::ect1 || seen.ect1_bytes > seen.ect0_bytes);
    return seen.ect0_bytes == 0 || changed_at_sender ? "l4s" : "sce";
}

// Drafts that used option kind 254 began the counters at 1, 0 and 0 at first, where RFC 9768 has 1, 0 and 1.
// If the first EE1B has counted bytes already, taking it for the older kind can accuse nobody.
const segment& half_connection::with_standard_counters(const segment& carrier,
                                                       std::optional<segment>& storage) {
    using wire::accecn_field;
    const wire::accecn_option& option = carrier.tcp.options.accecn;
    if (!carrier.has_accecn_option() || !option.get(accecn_field::ect1) ||
        (option.get(accecn_field::ect0) == 0U && option.get(accecn_field::ect1) == 0U)) {
        return carrier;  // NOLINT(bugprone-return-const-ref-from-parameter): no caller passes a temporary
    }
    if (!ee1b_starts_at_zero_) {
        const uint32_t first = *option.get(accecn_field::ect1);
        ee1b_starts_at_zero_ =
            option.experimental && first != 1 && first != data_.seen().marks.ect1_bytes + 1;
    }
    if (!*ee1b_starts_at_zero_) {
        return carrier;  // NOLINT(bugprone-return-const-ref-from-parameter)
    }
    storage = carrier;
    ++storage->tcp.options.accecn.values[option.position_of(accecn_field::ect1)];
    return *storage;
}

void half_connection::on_sent(const segment& sent, uint32_t mss) {
    data_.add(sent, wire_segment_size(sent, mss));
    tunnel_.on_sent(sent);
    if (sent.tcp.has(wire::tcp_flag::syn)) {
        return;
    }
    classic_.on_data(sent);
    const bool capable = sent.ip.ecn != wire::ecn_codepoint::not_ect;
    if (sent.payload != 0) {
        data_frames_.note(sent.frame);
        if (capable && sent.ip.ecn != wire::ecn_codepoint::ce) {
            returns_to_ect0_ += last_ect_ == wire::ecn_codepoint::ect1 && sent.ip.ecn != last_ect_ ? 1 : 0;
            first_ect_ = first_ect_ == wire::ecn_codepoint::not_ect ? sent.ip.ecn : first_ect_;
            last_ect_ = sent.ip.ecn;
            has_sce_dscp_ = has_sce_dscp_ || ecn::is_sce_dscp(sent.ip.dscp);
        }
    } else if (sent.is_pure_ack() && !data_.fin_sent()) {
        pure_acks_are_capable_ = capable;
        unheard_.on_pure_ack(sent);
    }
    if (capable) {
        capable_frames_.note(sent.frame);
    }
    if (sent.has_accecn_option()) {
        option_frames_.note(sent.frame);
    }
}

void half_connection::on_handshake_feedback(const segment& carrier) {
    data_.acknowledge(carrier);
    std::optional<segment> storage;
    accecn_.on_handshake(with_standard_counters(carrier, storage));
}

void half_connection::on_feedback(const segment& arrived, half_connection& opposite,
                                  std::optional<ecn::mode> mode) {
    std::optional<segment> storage;
    const segment& carrier = with_standard_counters(arrived, storage);
    const acknowledgement ack{carrier, data_.acknowledge(carrier), opposite.data_.order(carrier),
                              opposite.data_.fin_sent()};
    if (carrier.tcp.has(wire::tcp_flag::ae)) {
        ++opposite.ae_frames_;
        if (ack.covered.bytes == 0 && carrier.payload != 0) {
            opposite.counter_frames_.note(carrier.frame);
        }
    }
    if (carrier.payload != 0) {
        unheard_.on_peer_data(carrier, opposite.data_.repeats_acknowledged(carrier));
    }
    const uint64_t marks_before = reported(mode).ce_packets;
    if (mode != ecn::mode::off && mode != ecn::mode::classic) {
        if (config_.accecn_2014) {
            draft_2014_.on_feedback(ack, data_);
        } else {
            accecn_.on_feedback(ack, data_);
        }
    }
    if (mode == ecn::mode::classic || !mode) {
        classic_.on_feedback(ack);
    }
    const bool news = reported(mode).ce_packets != marks_before;
    if (news && ack.covered.bytes != 0 && !ack.covered.after_loss && carrier.time >= ack.covered.mark_time) {
        delay_.add(carrier.time - ack.covered.mark_time);
    }
    if (config_.timelines) {
        extend_timeline(carrier.time, mode);
    }
}

const ecn::mark_counts& half_connection::reported(std::optional<ecn::mode> mode) const {
    if (mode == ecn::mode::classic) {
        return classic_.reported();
    }
    return config_.accecn_2014 ? draft_2014_.reported() : accecn_.reported();
}

void half_connection::extend_timeline(instant now, std::optional<ecn::mode> mode) {
    const timeline_point point{now, data_.seen().marks, reported(mode)};
    const size_t size = timeline_.size();
    if (size >= 2 && now - timeline_[size - 2].time <= timeline_step_) {
        timeline_.back() = point;
        return;
    }
    if (size == most_timeline_points) {
        for (size_t i = 1; i < size / 2; ++i) {
            timeline_[i] = timeline_[2 * i];
        }
        timeline_.resize(size / 2);
        timeline_step_ = (now - timeline_.front().time) / static_cast<int64_t>(size / 2);
    }
    timeline_.push_back(point);
}

bool half_connection::looks_accecn() const {
    return option_frames_ || counter_frames_.count >= 3;
}

bool half_connection::looks_classic() const {
    // An AccECN counter that rests below 4 has no AE either, but Linux then sends its pure ACKs as ECT.
    return data_.seen().packets >= many_packets && ae_frames_ == 0 && !pure_acks_are_capable_;
}

half_result half_connection::conclude(const agreement& agreed, const half_connection& opposite,
                                      connection_result& result) {
    const traffic_seen& seen = data_.seen();
    half_result half{.packets = seen.packets, .bytes = seen.bytes, .seen = seen.marks};
    const bool feedback_seen = opposite.data_.seen().packets != 0;
    if (agreed.mode == ecn::mode::accecn) {
        accecn_.conclude(names_, data_, opposite.data_, opposite.accecn_, half, result);
    } else if (agreed.mode == ecn::mode::accecn_2014) {
        draft_2014_.conclude(names_, data_, half, result);
    } else if (agreed.mode == ecn::mode::classic) {
        half.reported = classic_.reported();
        if (agreed.seen) {
            classic_.conclude(names_, data_, result);
        }
    } else if (agreed.mode == ecn::mode::off) {
        conclude_without_ecn(agreed, result);
    }
    if (agreed.mode && agreed.mode != ecn::mode::off) {
        conclude_codepoints(agreed, half, result);
        // Inferred Classic ECN was timed by the wrong decoder.
        half.feedback_delay = agreed.seen || agreed.mode != ecn::mode::classic ? delay_ : delay_summary{};
        const bool reports =
            half.reported.ce_packets != 0 || half.reported.ect0_bytes != 0 || half.reported.ect1_bytes != 0;
        result.confirmed = result.confirmed || (reports && !data_.is_absent());
    }
    conclude_blocking(result);
    tunnel_.conclude(names_, result);
    if (ee1b_starts_at_zero_ == true) {
        result.notes.push_back(
            fmt::format("The {} sends the AccECN option of a draft from before RFC 9768: kind 254, with EE1B "
                        "starting at 0.",
                        names_.receiver));
    }
    if (data_.is_absent()) {
        result.cannot_tell.push_back(fmt::format("The capture has no packets from the {}.", names_.sender));
    } else if (seen.bytes != 0 && !feedback_seen && !opposite.data_.is_absent()) {
        result.cannot_tell.push_back(fmt::format("The capture has no ACKs from the {}.", names_.receiver));
    } else if (data_.arrived().unseen_bytes > 1) {
        result.cannot_tell.push_back(fmt::format("The capture lacks {} bytes that the {} acknowledged.",
                                                 data_.arrived().unseen_bytes, names_.receiver));
    }
    half.signal = signal_of(half);
    half.timeline = std::move(timeline_);
    if (config_.timelines) {
        half.timeline.push_back({result.end, half.seen, half.reported});
    }
    return half;
}

void half_connection::conclude_without_ecn(const agreement& agreed, connection_result& result) const {
    if (agreed.fell_back) {
        return;
    }
    if (option_frames_ || counter_frames_.count >= 3) {
        result.add(rules::handshake_mangled, severity::violation,
                   option_frames_ ? option_frames_ : counter_frames_,
                   fmt::format(
                       "The {0} uses AccECN although the handshake at the capture point did not agree on it: "
                       "the flags were changed between there and the {0}.",
                       names_.sender));
    } else if (capable_frames_) {
        result.add(rules::ect_without_ecn, severity::violation, capable_frames_,
                   fmt::format(
                       "The {0}'s packets are ECT or CE although ECN is off, so marks go unanswered: the {0} "
                       "sets the field, or the path before the capture point does.",
                       names_.sender));
    }
}

void half_connection::conclude_codepoints(const agreement& agreed, const half_result& half,
                                          connection_result& result) const {
    const traffic_seen& seen = data_.seen();
    const uint64_t data_packets = seen.packets - seen.control_packets;
    const bool all_seen_ce = seen.marks.ce_bytes == seen.bytes;
    const bool all_reported_ce =
        half.reported.ce_bytes != 0 && half.reported.ce_bytes >= data_.arrived().bytes;
    if (agreed.handshake_marked && seen.packets >= 3 && data_.all_ce_after_syn()) {
        result.add(rules::ce_continuous, severity::violation, capable_frames_,
                   fmt::format(
                       "Every packet from the {0} is CE, from the handshake on: the path between the {0} and "
                       "the capture point sets the field.",
                       names_.sender));
    } else if (data_packets >= many_packets && (all_seen_ce || all_reported_ce)) {
        result.add(
            rules::ce_continuous, severity::warning, data_frames_,
            fmt::format("All data from the {} is marked CE {} the capture point: the path is overloaded, or "
                        "sets the field.",
                        names_.sender, all_seen_ce ? "before" : "after"));
    }
    // A server that heard or sent a fall-back must not use ECT (RFC 9768 section 3.1.5).
    if (seen.bytes != 0 && seen.capable_bytes() == 0 && agreed.seen && !agreed.fell_back) {
        result.add(
            rules::ect_missing, severity::warning, data_frames_,
            fmt::format(
                "ECN is on, but the {0}'s data is Not-ECT: either it is bleached between the {0} and the "
                "capture point, or the {0} does not trust the path.",
                names_.sender));
    }
    if (agreed.mode == ecn::mode::classic && data_packets >= many_packets && seen.marks.ect0_bytes == 0 &&
        seen.marks.ect1_bytes != 0) {
        result.add(
            rules::ect1_without_accecn, severity::warning, data_frames_,
            fmt::format("The {}'s data is ECT(1), which asks for L4S marking, on Classic ECN feedback.",
                        names_.sender));
    }
}

void half_connection::conclude_blocking(connection_result& result) const {
    constexpr std::array blocking_rules{rules::ae_blocked, rules::option_blocked, rules::ect_blocked};
    constexpr std::array<std::string_view, 3> phrases{"the AE flag", "the AccECN option",
                                                      "ECT and no payload"};
    std::vector<std::string_view> in_unheard_acks;
    for (const trait each : all_traits) {
        const auto index = static_cast<size_t>(each);
        if (const evidence frames = data_.blocked(each)) {
            result.add(
                blocking_rules[index], severity::warning, frames,
                fmt::format(
                    "What the {} sent with {} had to be sent again, and none of it is known to have "
                    "arrived: either the path after the capture point refuses it, or it was lost by chance.",
                    names_.sender, phrases[index]));
        }
        if ((unheard_.traits() & bit_of(each)) != 0) {
            in_unheard_acks.push_back(phrases[index]);
        }
    }
    if (!in_unheard_acks.empty()) {
        result.add(rules::acks_blocked, severity::warning, unheard_.repeats(),
                   fmt::format(
                       "The {} keeps repeating data that the {} has acknowledged: the path after the capture "
                       "point loses those ACKs, which all have {}.",
                       names_.receiver, names_.sender, fmt::join(in_unheard_acks, ", and ")));
    }
}

}  // namespace aceline::analyze
