#include "ecn/decoder.h"

#include "ecn/saturate.h"

namespace aceline::ecn {
namespace {

using wire::accecn_field;

constexpr uint32_t field_modulus = 1U << 24;
constexpr size_t ect0_index = static_cast<size_t>(accecn_field::ect0);
constexpr size_t ce_index = static_cast<size_t>(accecn_field::ce);
constexpr size_t ect1_index = static_cast<size_t>(accecn_field::ect1);

// The counters also count duplicates, so they may run ahead of what was delivered, but not this far.
constexpr uint32_t most_duplicate_bytes = 1U << 22;

seq32 highest_edge(const wire::tcp_header& header) {
    seq32 highest = header.ack;
    for (const wire::sack_block& block : header.options.sack_blocks()) {
        highest = later(highest, block.end);
    }
    return highest;
}

}  // namespace

// Section 3.2.3.2.4: a first option is rejected only for a zero, never for another unexpected value.
void decoder::test_first_option(const wire::accecn_option& option) {
    const bool zeroed = option.get(accecn_field::ect0) == 0U || option.get(accecn_field::ect1) == 0U;
    options_ = zeroed ? option_state::zeroed : option_state::available;
}

void decoder::start(const wire::tcp_header& header) {
    if (!has_accecn_option(header)) {
        return;
    }
    test_first_option(header.options.accecn);
    for (size_t i = 0; i < fields_.size(); ++i) {
        fields_[i] = header.options.accecn.get(static_cast<accecn_field>(i)).value_or(fields_[i]);
    }
}

void decoder::count_syn_ack_mark(mark_counts& totals) {
    ace_ = initial_ace + 1;
    totals.ce_packets = 1;
}

decoder::field_steps decoder::steps_of(const wire::accecn_option& option) const {
    field_steps steps{};
    for (size_t position = 0; position < option.field_count; ++position) {
        const size_t index = option.order1 ? 2 - position : position;
        steps[index] = (option.values[position] - fields_[index]) % field_modulus;
    }
    return steps;
}

bool decoder::shows_new_ce_bytes(const wire::tcp_header& header) const {
    if (!has_accecn_option(header) || options_ == option_state::zeroed) {
        return false;
    }
    const uint32_t step = steps_of(header.options.accecn)[ce_index];
    return step != 0 && step < field_modulus / 2;
}

// Appendix A.1, for an ACK whose option does not settle the matter.
bool decoder::is_in_order(const wire::tcp_header& header, const ack_facts& facts) const {
    if (facts.timestamp_step > 0 || facts.later_sequence) {
        return true;
    }
    const bool has_sack = header.options.sack_count != 0;
    if (facts.advances) {
        // A late ACK can still bring a SACK block that newer ones had no room for.
        const bool may_be_late = has_sack && has_sacked_ && highest_edge(header).before(highest_sacked_);
        return !may_be_late || ace_step(header) <= std::max(largest_unproven_step, facts.delivered_segments);
    }
    const bool repeats_sack = has_sack && !facts.duplicate_sack && !facts.has_payload;
    return !repeats_sack && ace_step(header) <= largest_unproven_step;
}

void decoder::note_delivery(const ack_facts& facts) {
    add_saturating(delivered_bytes_, facts.delivered_bytes);
    add_saturating(delivered_segments_, facts.delivered_segments);
    largest_segment_ = std::max(largest_segment_, static_cast<uint16_t>(facts.mss));
}

decoded decoder::decode(const wire::tcp_header& header, const ack_facts& facts, mark_counts& totals) {
    const uint32_t delivered_before = delivered_bytes_;
    note_delivery(facts);
    if (facts.old || (facts.timestamp_step < 0 && !facts.advances)) {
        return {.superseded = true};
    }

    const wire::accecn_option& option = header.options.accecn;
    if (options_ == option_state::absent && has_accecn_option(header)) {
        test_first_option(option);
    }
    bool use_option =
        has_accecn_option(header) && options_ == option_state::available && option.field_count != 0;
    field_steps steps = use_option ? steps_of(option) : field_steps{};
    uint32_t new_bytes = steps[0] + steps[1] + steps[2];
    if (new_bytes > uint64_t{delivered_bytes_} + most_duplicate_bytes) {
        // A counter went backwards: the ACK is late, or else its option is damaged.
        if (!facts.advances || header.options.sack_count != 0) {
            return {.superseded = true};
        }
        use_option = false;
        steps = {};
        new_bytes = 0;
    }
    if (new_bytes == 0 && !is_in_order(header, facts)) {
        return {.superseded = true};
    }
    const seq32 edge = highest_edge(header);
    highest_sacked_ = has_sacked_ ? later(highest_sacked_, edge) : edge;
    has_sacked_ = highest_sacked_ != header.ack;

    const uint32_t apparent = ace_step(header);
    ace_ = header.ace() & 7U;
    const uint32_t wraps =
        facts.delivered_segments != 0 ? wraps_.on_ack(apparent, facts.fresh_segments()) : 0;
    // Section 3.2.3.3: only a counter that has not changed may be left out of an option.
    decoded result = use_option && option.field_count >= 2
                         ? reconcile(apparent, steps[ce_index], totals)
                         : estimate(apparent, wraps, facts, use_option, totals);
    if (use_option) {
        add_ect_bytes(steps, delivered_before, totals);
        result.ect1_bytes = steps[ect1_index];
        result.used_option = true;
        result.bytes_grew = new_bytes != 0;
        wraps_.forget_possible_wraps();
        delivered_bytes_ = 0;
        delivered_segments_ = 0;
    }
    return result;
}

void decoder::add_ect_bytes(const field_steps& steps, uint32_t delivered_before, mark_counts& totals) {
    fields_[ect0_index] += steps[ect0_index];
    fields_[ect1_index] += steps[ect1_index];
    totals.ect0_bytes += steps[ect0_index];
    totals.ect1_bytes += steps[ect1_index];
    // SACK blocks can crowd the option out for so long that the busy counter laps.
    if (delivered_before >= field_modulus && (steps[ect0_index] != 0 || steps[ect1_index] != 0)) {
        const uint64_t counted = uint64_t{steps[0]} + steps[1] + steps[2];
        const uint64_t expected = uint64_t{delivered_before} + most_duplicate_bytes;
        const uint64_t laps = expected > counted ? (expected - counted) / field_modulus : 0;
        (totals.ect1_bytes > totals.ect0_bytes ? totals.ect1_bytes : totals.ect0_bytes) +=
            laps * field_modulus;
    }
}

// Section 3.2.3.2.5 and appendix A.2.2: the fewest marks that agree with ACE and could hold `ce_bytes`.
decoded decoder::reconcile(uint32_t apparent, uint32_t ce_bytes, mark_counts& totals) {
    decoded result;
    uint32_t marks = apparent_marks_ + apparent;
    if (uint64_t{marks} * largest_segment_ < ce_bytes) {
        result.inconsistent = marks == 0 && delivered_segments_ < ace_modulus && ce_bytes <= delivered_bytes_;
        const uint32_t fewest = (ce_bytes + largest_segment_ - 1) / largest_segment_;
        marks += result.inconsistent ? 0 : (fewest - marks + ace_modulus - 1) / ace_modulus * ace_modulus;
    }
    const uint32_t counted = uint32_t{apparent_marks_} + assumed_marks_;
    result.ce_packets = std::max(marks - std::min(marks, counted), apparent);
    result.ce_bytes = ce_bytes - std::min(ce_bytes, estimated_ce_bytes_);
    totals.ce_packets = totals.ce_packets - counted + marks;
    totals.ce_bytes += ce_bytes;
    fields_[ce_index] += ce_bytes;
    apparent_marks_ = assumed_marks_ = 0;
    estimated_ce_bytes_ = 0;
    return result;
}

// Section 3.2.2.5.2 and appendices A.2.1 and A.3.
decoded decoder::estimate(uint32_t apparent, uint32_t wraps, const ack_facts& facts, bool peer_saw_no_ce,
                          mark_counts& totals) {
    const bool wrapped = wraps != 0 && !peer_saw_no_ce;
    decoded result{.ce_packets = apparent + (wrapped ? wraps * ace_modulus : 0), .assumed_wrap = wrapped};
    const uint32_t segments = facts.delivered_segments;
    if (result.ce_packets == 0) {
        return result;
    }
    if (!peer_saw_no_ce && segments != 0) {
        const uint64_t marked = std::min(result.ce_packets, segments);
        result.ce_bytes = static_cast<uint32_t>(marked * facts.delivered_bytes / segments);
    }
    totals.ce_packets += result.ce_packets;
    add_saturating(estimated_ce_bytes_, result.ce_bytes);
    add_saturating(apparent_marks_, apparent);
    add_saturating(assumed_marks_, result.ce_packets - apparent);
    if (estimated_ce_bytes_ >= field_modulus || std::max(apparent_marks_, assumed_marks_) == UINT16_MAX) {
        // ECEB may have lapped too, so no later option can correct these.
        apparent_marks_ = assumed_marks_ = 0;
        estimated_ce_bytes_ = 0;
    }
    return result;
}

}  // namespace aceline::ecn
