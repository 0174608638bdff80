#include "ecn/encoder.h"

namespace aceline::ecn {
namespace {

constexpr uint32_t sack_block_length = 8;
constexpr uint8_t protected_sack_blocks = 2;

constexpr uint32_t option_length_with(uint32_t fields) {
    return wire::accecn_option{.field_count = static_cast<uint8_t>(fields)}.length();
}

}  // namespace

std::array<uint32_t, 3> option_values(const mark_counts& received, bool order1) {
    constexpr uint32_t low_bits = 0xffffff;
    const auto ect0 = static_cast<uint32_t>((received.ect0_bytes + initial_fields[0]) & low_bits);
    const auto ce = static_cast<uint32_t>((received.ce_bytes + initial_fields[1]) & low_bits);
    const auto ect1 = static_cast<uint32_t>((received.ect1_bytes + initial_fields[2]) & low_bits);
    return {order1 ? ect1 : ect0, ce, order1 ? ect0 : ect1};
}

bool make_option_room(wire::tcp_options& options, uint32_t length, uint32_t space) {
    uint32_t needed = options.unpadded_length() + length;
    uint8_t blocks = options.sack_count;
    const uint32_t usable = space & ~3U;
    for (; needed > usable && blocks > protected_sack_blocks; --blocks) {
        needed -= sack_block_length;
    }
    if (needed > usable) {
        return false;
    }
    options.sack_count = blocks;
    return true;
}

// Section 3.2.2.5.1.
bool encoder::on_marks(const arrival& marks, bool data_unacknowledged) {
    const bool ce_began = marks.ce_began_within || (marks.first == codepoint::ce && !last_was_ce_);
    const bool change_triggered = ce_began && marks.bytes_of(codepoint::ce) != 0;
    last_was_ce_ = marks.last == codepoint::ce;
    add_saturating(marks_since_ack_, marks.ce_packets);
    const bool increment_triggered =
        marks_since_ack_ >= (data_unacknowledged ? marks_per_ack_with_data : marks_per_ack_of_acks);
    owes_ack_of_acks_ = increment_triggered && !data_unacknowledged;
    return change_triggered || increment_triggered;
}

void encoder::write_ace(wire::tcp_header& header, const mark_counts& received) {
    header.set_ace(ace_for(received));
    // Having no SACK block is what tells an ACK of ACKs from a duplicate ACK.
    if (owes_ack_of_acks_ && segments_since_ack_ == 0) {
        header.options.sack_count = 0;
    }
    marks_since_ack_ = segments_since_ack_ = 0;
    owes_ack_of_acks_ = false;
}

uint8_t encoder::fields_to_cover(uint8_t counters, bool order1) {
    if ((counters & (order1 ? ect0_bit : ect1_bit)) != 0) {
        return 3;
    }
    return (counters & ce_bit) != 0 ? 2 : static_cast<uint8_t>(counters != 0);
}

// Section 3.2.3.3: every counter that ever changed if possible, and at least those that changed lately.
bool encoder::write_option(wire::tcp_options& options, uint32_t space, const mark_counts& received,
                           bool whole) {
    const auto ever_changed = static_cast<uint8_t>((received.ect0_bytes != 0 ? ect0_bit : 0) |
                                                   (received.ce_bytes != 0 ? ce_bit : 0) |
                                                   (received.ect1_bytes != 0 ? ect1_bit : 0));
    const uint8_t leading = (changed_ & (ect0_bit | ect1_bit)) != 0 ? changed_ : ever_changed;
    const bool order1 = (leading & (ect0_bit | ect1_bit)) == ect1_bit;
    const uint8_t fewest = fields_to_cover(changed_, order1);
    uint8_t fields = whole ? 3 : std::max<uint8_t>(fields_to_cover(ever_changed, order1), 1);
    while (!make_option_room(options, option_length_with(fields), space)) {
        if (fields-- == fewest) {
            return false;
        }
    }

    options.accecn = {.values = option_values(received, order1), .field_count = fields, .order1 = order1};
    options.present |= wire::tcp_option::accecn;
    if (changed_ != 0) {
        const bool switched = previously_changed_ != 0 && (previously_changed_ & ~repeat_bit) != changed_;
        previously_changed_ = (changed_ | (switched ? repeat_bit : 0U)) & 15U;
    }
    changed_ = 0;
    segments_since_option_ = 0;
    return true;
}

}  // namespace aceline::ecn
