// Turns counts into ACE and the AccECN option, and says when they call for an ACK (RFC 9768 section 3.2).
#pragma once

#include "base/archive.h"
#include "ecn/handshake.h"
#include "ecn/saturate.h"

namespace aceline::ecn {

constexpr uint8_t ace_for(const mark_counts& received) {
    return (received.ce_packets + initial_ace) & 7;
}

// In the order of the wire.
std::array<uint32_t, 3> option_values(const mark_counts& received, bool order1);

// Makes `length` bytes of room among options that may fill `space`, by giving up SACK blocks beyond the
// second (section 3.2.3.3). False, and nothing is changed, if that is not enough.
bool make_option_room(wire::tcp_options& options, uint32_t length, uint32_t space);

class encoder {
public:
    // Section 3.2.2.5.1.
    static constexpr uint32_t most_marks_per_ack = 7;
    static constexpr uint32_t marks_per_ack_with_data = 2;
    static constexpr uint32_t marks_per_ack_of_acks = 3;

    // A burst of data draws one ACK, or one for each seven marks. An ACK of ACKs has nothing else to prove
    // that it is new, and a larger step than three could be taken for reordering, so it is not put off.
    bool must_ack_before(const arrival& marks) const {
        if (marks_since_ack_ == 0) {
            return false;
        }
        const bool has_data = segments_since_ack_ != 0 || marks.total_bytes() != 0;
        return uint32_t{marks_since_ack_} + marks.ce_packets >
               (has_data ? most_marks_per_ack : marks_per_ack_of_acks);
    }
    // True if, with these segments, the next ACK would cover enough to hide a wrap of ACE.
    bool could_hide_wrap(const arrival& marks) const {
        return segments_since_ack_ != 0 && marks.total_bytes() != 0 &&
               uint32_t{segments_since_ack_} + marks.packets > most_marks_per_ack;
    }
    // Linux ignores the first option whose counters have grown, and assumes a wrap of ACE if that ACK covers
    // eight segments. True if these segments would make it that long.
    bool first_option_is_full(const arrival& marks) const {
        return previously_changed_ == 0 && changed_ != 0 && marks.total_bytes() != 0 &&
               segments_since_option_ <= most_marks_per_ack &&
               uint32_t{segments_since_option_} + marks.packets > most_marks_per_ack;
    }
    // True if an ACK must follow.
    bool on_arrival(const arrival& marks, bool data_unacknowledged) {
        const auto grown = static_cast<uint8_t>((marks.bytes_of(codepoint::ect0) != 0 ? ect0_bit : 0) |
                                                (marks.bytes_of(codepoint::ce) != 0 ? ce_bit : 0) |
                                                (marks.bytes_of(codepoint::ect1) != 0 ? ect1_bit : 0));
        changed_ |= grown;
        if (marks.total_bytes() != 0) {
            add_saturating(segments_since_ack_, marks.packets);
            add_saturating(segments_since_option_, marks.packets);
        }
        if (marks.ce_packets == 0) {
            last_was_ce_ = false;
            return false;
        }
        return on_marks(marks, data_unacknowledged);
    }
    // The option should not wait for a data segment that has room for it.
    bool option_due() const {
        // Up to seven segments cannot wrap ACE, and the peer can infer that the same counter kept growing.
        return changed_ != 0 && ((changed_ & ce_bit) != 0 || changed_ != previously_changed_ ||
                                 segments_since_option_ > most_marks_per_ack);
    }
    bool has_changes() const { return changed_ != 0; }

    void write_ace(wire::tcp_header& header, const mark_counts& received);
    // `whole`: all three fields if they fit, to test the path. False if there was no room.
    bool write_option(wire::tcp_options& options, uint32_t space, const mark_counts& received, bool whole);

    void persist(archive& ar) {
        ar.field(1, marks_since_ack_);
        ar.field(2, segments_since_ack_);
        ar.field(3, segments_since_option_);
        ar.field(4, changed_);
        previously_changed_ = ar.value(5, previously_changed_) & 0b1111;
        last_was_ce_ = ar.value(6, last_was_ce_);
        owes_ack_of_acks_ = ar.value(7, owes_ack_of_acks_);
    }

private:
    static constexpr uint8_t ect0_bit = 1;
    static constexpr uint8_t ce_bit = 2;
    static constexpr uint8_t ect1_bit = 4;
    static constexpr uint8_t repeat_bit =
        8;  // makes the option due twice when another counter starts to grow

    static uint8_t fields_to_cover(uint8_t counters, bool order1);
    bool on_marks(const arrival& marks, bool data_unacknowledged);

    uint8_t marks_since_ack_ = 0;
    uint8_t segments_since_ack_ = 0;  // with payload
    uint8_t segments_since_option_ = 0;
    uint8_t changed_ = 0;                 // counters that grew since the last option
    uint8_t previously_changed_ : 4 = 0;  // those that had grown before the last option with changes
    bool last_was_ce_ : 1 = false;
    bool owes_ack_of_acks_ : 1 = false;
};

}  // namespace aceline::ecn
