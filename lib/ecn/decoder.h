// Turns ACE and the AccECN option back into counts (RFC 9768 sections 3.2.2.2, 3.2.3.1 and A.1 to A.3).
#pragma once

#include "base/archive.h"
#include "ecn/events.h"
#include "ecn/handshake.h"
#include "ecn/wrap_estimator.h"

namespace aceline::ecn {

// What one ACK added.
struct decoded {
    uint32_t ce_packets = 0;
    uint32_t ce_bytes = 0;  // estimated, if the ACK had no option
    uint32_t ect1_bytes = 0;
    bool superseded = false;    // a newer ACK came first, so this one was ignored
    bool used_option = false;   // the byte counters are up to date
    bool bytes_grew = false;    // one of them is higher than before
    bool assumed_wrap = false;  // ce_packets is the safest likely count, not the smallest
    bool inconsistent = false;  // ECEB grew but ACE did not, and cannot have wrapped (3.2.3.2.5)
};

constexpr bool has_accecn_option(const wire::tcp_header& header) {
    return header.options.has(wire::tcp_option::accecn) && !header.options.accecn.supplement;
}

// Linux forgets its counters in TIME-WAIT, and acknowledges the last FIN with an ACE of zero.
constexpr bool is_stateless_last_ack(const wire::tcp_header& header, const ack_facts& facts) {
    return facts.after_both_fins && header.ace() == 0 && !has_accecn_option(header);
}

class decoder {
public:
    enum class option_state : uint8_t { absent, available, zeroed };

    // The SYN/ACK, or the segment that acknowledges it: its option holds the counters' first values.
    void start(const wire::tcp_header& header);
    // The handshake encoding said that the SYN/ACK arrived as CE.
    void count_syn_ack_mark(mark_counts& totals);
    // For an ACK whose ACE field is a counter. Byte totals come from options only. Wraps that were assumed
    // are taken out of totals.ce_packets again if a later option disproves them.
    decoded decode(const wire::tcp_header& header, const ack_facts& facts, mark_counts& totals);
    // Called instead of decode() for an ACK whose feedback is not to be read.
    void note_delivery(const ack_facts& facts);

    option_state options() const { return options_; }
    uint8_t ace() const { return ace_; }
    uint32_t bytes_since_option() const { return delivered_bytes_; }
    // The fewest new marks that this ACE field can stand for.
    uint32_t ace_step(const wire::tcp_header& header) const { return (header.ace() - ace_) & 7U; }
    bool shows_new_ce_bytes(const wire::tcp_header& header) const;

    void persist(archive& ar) {
        ar.field(1, fields_[0], 1);
        ar.field(2, fields_[1]);
        ar.field(3, fields_[2], 1);
        ace_ = ar.value(4, ace_, 5) & 0b111;
        options_ = ar.value(5, options_);
        ar.field(6, highest_sacked_);
        has_sacked_ = ar.value(7, has_sacked_);
        ar.field(8, delivered_bytes_);
        ar.field(9, delivered_segments_);
        ar.field(10, estimated_ce_bytes_);
        ar.field(11, apparent_marks_);
        ar.field(12, assumed_marks_);
        ar.field(13, largest_segment_, 1);
        ar.field(14, wraps_);
    }

private:
    using field_steps = std::array<uint32_t, 3>;  // by wire::accecn_field

    void test_first_option(const wire::accecn_option& option);
    field_steps steps_of(const wire::accecn_option& option) const;
    bool is_in_order(const wire::tcp_header& header, const ack_facts& facts) const;
    void add_ect_bytes(const field_steps& steps, uint32_t delivered_before, mark_counts& totals);
    decoded reconcile(uint32_t apparent, uint32_t ce_bytes, mark_counts& totals);
    decoded estimate(uint32_t apparent, uint32_t wraps, const ack_facts& facts, bool peer_saw_no_ce,
                     mark_counts& totals);

    std::array<uint32_t, 3> fields_ = initial_fields;
    seq32 highest_sacked_;
    uint32_t delivered_bytes_ = 0;  // since the last option
    // Since the last ECEB field.
    uint32_t estimated_ce_bytes_ = 0;
    uint16_t apparent_marks_ = 0;
    uint16_t assumed_marks_ = 0;
    uint16_t largest_segment_ = 1;
    uint8_t delivered_segments_ = 0;  // since the last option
    wrap_estimator wraps_;
    uint8_t ace_ : 3 = initial_ace;
    option_state options_ : 2 = option_state::absent;
    bool has_sacked_ : 1 = false;
};

}  // namespace aceline::ecn
