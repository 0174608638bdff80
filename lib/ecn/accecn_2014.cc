#include "ecn/accecn_2014.h"

#include "ecn/encoder.h"

namespace aceline::ecn::draft_2014 {
namespace {

constexpr std::array<uint32_t, 3> ace_base{4, 3, 1};
constexpr std::array<uint32_t, 3> first_ace{0b000, 0b100, 0b111};
constexpr uint32_t top_ace_values = 16;
constexpr uint32_t longest_run = 7;
constexpr uint32_t esq_shift = 4;
constexpr uint32_t esq_mask = 0x3ff;

constexpr size_t index_of(counter which) {
    return static_cast<size_t>(which);
}

constexpr uint32_t modulus_of(counter which) {
    return ace_base[index_of(which)] * top_ace_values;
}

constexpr std::optional<counter> counter_of(codepoint mark) {
    switch (mark) {
        case codepoint::ce:
            return counter::ci;
        case codepoint::ect1:
            return counter::e1;
        case codepoint::not_ect:
            return counter::ni;
        default:
            return std::nullopt;
    }
}

void advance(std::array<uint8_t, 3>& counts, counter which, uint32_t step) {
    counts[index_of(which)] = static_cast<uint8_t>((counts[index_of(which)] + step) % modulus_of(which));
}

// The field for `earlier` with a first run of this length, if all but that run's last are alike.
std::optional<uint16_t> encode_runs(const sequence& earlier, uint32_t first_run) {
    std::optional<codepoint> space;
    for (uint32_t i = 0; i < earlier.size(); ++i) {
        if (i + 1 == first_run) {
            continue;
        }
        if (space.value_or(earlier[i]) != earlier[i]) {
            return std::nullopt;
        }
        space = earlier[i];
    }
    // ECT(0) stands in where there is no space or no mark, so that the field is never zero.
    const codepoint mark = first_run != 0 ? earlier[first_run - 1] : codepoint::ect0;
    return static_cast<uint16_t>(first_run << 7 | (earlier.size() - first_run) << 4 |
                                 static_cast<uint32_t>(space.value_or(codepoint::ect0)) << 2 |
                                 static_cast<uint32_t>(mark));
}

}  // namespace

uint8_t ace_of(counter_value count) {
    const size_t index = index_of(count.which);
    return static_cast<uint8_t>(first_ace[index] + count.value % ace_base[index]);
}

uint8_t top_ace_of(counter_value count) {
    return static_cast<uint8_t>(count.value / ace_base[index_of(count.which)] % top_ace_values);
}

counter_value read_counter(uint8_t ace, uint8_t top_ace) {
    const size_t index = (ace >= first_ace[1] ? 1 : 0) + (ace >= first_ace[2] ? 1 : 0);
    return {static_cast<counter>(index), top_ace * ace_base[index] + ace - first_ace[index]};
}

std::optional<uint16_t> encode_sequence(const sequence& earlier) {
    const uint32_t shortest_first = earlier.size() - std::min(earlier.size(), longest_run);
    for (uint32_t first_run = shortest_first; first_run <= std::min(earlier.size(), longest_run);
         ++first_run) {
        if (const std::optional<uint16_t> esq = encode_runs(earlier, first_run)) {
            return esq;
        }
    }
    return std::nullopt;
}

sequence decode_sequence(uint16_t esq) {
    const uint32_t first_run = esq >> 7 & longest_run;
    const uint32_t second_run = esq >> 4 & longest_run;
    sequence earlier;
    for (uint32_t i = 1; i <= first_run + second_run; ++i) {
        earlier.push_back(static_cast<codepoint>((i == first_run ? esq : esq >> 2) & 3));
    }
    return earlier;
}

bool receiver::must_ack_before(const arrival& marks) const {
    if (!data_since_ack_) {
        return false;
    }
    if (earlier_.size() + marks.packets > 2 * longest_run) {
        return true;
    }
    sequence extended = earlier_;
    extended.push_back(last_);
    for (uint32_t i = 1; i < marks.packets; ++i) {
        extended.push_back(marks.last);
    }
    return !encode_sequence(extended);
}

void receiver::on_arrival(const arrival& marks) {
    for (uint32_t i = 0; i < marks.packets; ++i) {
        if (last_is_unreported_) {
            earlier_.push_back(last_);
        }
        last_ = marks.last;
        last_is_unreported_ = true;
        // Pure ACKs draw no ACK, and a coalesced run can be too long; the counters still cover them.
        while (!encode_sequence(earlier_)) {
            earlier_.pop_front();
        }
    }
    if (const std::optional<counter> which = counter_of(marks.last)) {
        advance(counts_, *which, marks.packets);
        if (*which != counter::ni) {
            repeats_owed_[index_of(*which)] = 2;
        }
    }
    saw_ect1_ = saw_ect1_ || marks.last == codepoint::ect1;
    data_since_ack_ = data_since_ack_ || marks.total_bytes() != 0;
}

// Section 3.2.3 and appendix A.2.2, except that E1 takes no turn before ECT(1) has arrived.
counter receiver::select() {
    if (const std::optional<counter> which = counter_of(last_)) {
        return *which;
    }
    if (repeats_owed_[0] != 0 || repeats_owed_[1] != 0) {
        const counter which = repeats_owed_[1] > repeats_owed_[0] ? counter::e1 : counter::ci;
        --repeats_owed_[index_of(which)];
        return which;
    }
    const counter which = e1_is_next_ ? counter::e1 : counter::ci;
    e1_is_next_ = saw_ect1_ && !e1_is_next_;
    return which;
}

void receiver::write(wire::tcp_header& header, uint32_t option_space, bool with_supplement) {
    const counter which = select();
    const counter_value count{which, counts_[index_of(which)]};
    header.set_ace(ace_of(count));
    const uint32_t esq = encode_sequence(earlier_).value_or(0);
    const wire::accecn_option option{.values = {esq << esq_shift | top_ace_of(count)}, .supplement = true};
    if (with_supplement && make_option_room(header.options, option.length(), option_space)) {
        header.options.accecn = option;
        header.options.present |= wire::tcp_option::accecn;
    }
    earlier_ = {};
    last_is_unreported_ = data_since_ack_ = false;
}

// Sections 3.3.1 and 3.6.
std::optional<uint16_t> sender::supplement_of(const wire::tcp_header& header) {
    const bool in_option = header.options.has(wire::tcp_option::accecn) && header.options.accecn.supplement;
    const uint16_t non_urgent = header.has(wire::tcp_flag::urg) ? 0 : header.urgent;
    const auto field = static_cast<uint16_t>(in_option ? header.options.accecn.values[0] : non_urgent);
    const bool zero = (field >> esq_shift & esq_mask) == 0;
    supplement_zeroed_ = supplement_zeroed_ || (zero && in_option);
    if (zero || supplement_zeroed_) {
        return std::nullopt;
    }
    saw_supplement_ = true;
    return field;
}

uint32_t sender::step_with_top_ace(counter_value count, uint32_t in_sequence, const ack_facts& facts) const {
    const uint32_t modulus = modulus_of(count.which);
    const uint32_t step = (count.value + modulus - counts_[index_of(count.which)]) % modulus;
    // Just behind our own count: an earlier sequence, or an assumed wrap, made that too high.
    if (step > modulus * 3 / 4 && step > std::max<uint32_t>(facts.delivered_segments, segments_since_ci_)) {
        return 0;
    }
    return std::max(step, in_sequence);
}

decoded sender::decode(const wire::tcp_header& header, const ack_facts& facts, mark_counts& totals) {
    if (facts.old || (!facts.advances && facts.timestamp_step <= 0)) {
        return {.superseded = true};
    }
    add_saturating(segments_since_ci_, facts.delivered_segments);
    const std::optional<uint16_t> supplement = supplement_of(header);
    const counter_value count = read_counter(header.ace(), supplement.value_or(0) % top_ace_values);
    const size_t index = index_of(count.which);
    std::array<uint32_t, 3> steps{};
    decoded result{.used_option = supplement.has_value()};
    if (supplement) {
        const sequence earlier = decode_sequence(static_cast<uint16_t>(*supplement >> esq_shift & esq_mask));
        for (uint32_t i = 0; i < earlier.size(); ++i) {
            if (const std::optional<counter> which = counter_of(earlier[i])) {
                ++steps[index_of(*which)];
            }
        }
        steps[index] = step_with_top_ace(count, steps[index], facts);
    } else {
        const uint32_t base = ace_base[index];
        const uint32_t apparent = (count.value + base - counts_[index] % base) % base;
        steps[index] = apparent;
        if (count.which == counter::ci && facts.delivered_segments != 0) {
            // Appendix A.1.
            const bool acks_went_missing =
                !saw_supplement_ && guard_.has_history() && guard_.acks_are_short(base + 2);
            if (acks_went_missing || guard_.marking_is_heavy(apparent)) {
                steps[index] = safest_count(apparent, segments_since_ci_, base);
                result.assumed_wrap = steps[index] != apparent;
            }
            guard_.record(apparent, facts.delivered_segments, base);
        }
    }
    for (const counter which : {counter::ci, counter::e1, counter::ni}) {
        advance(counts_, which, steps[index_of(which)]);
    }
    if (count.which == counter::ci) {
        segments_since_ci_ = 0;
    }

    const uint32_t size =
        facts.delivered_segments != 0 ? facts.delivered_bytes / facts.delivered_segments : 0;
    result.ce_packets = steps[index_of(counter::ci)];
    result.ce_bytes = result.ce_packets * size;
    result.ect1_bytes = steps[index_of(counter::e1)] * size;
    totals += {.ce_packets = result.ce_packets, .ce_bytes = result.ce_bytes, .ect1_bytes = result.ect1_bytes};
    return result;
}

}  // namespace aceline::ecn::draft_2014
