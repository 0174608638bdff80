// The 2014 design of AccECN (draft-kuehlewind-tcpm-accurate-ecn-03), for laboratories: three packet counters
// take turns in ACE, and a supplement adds their high bits and the order in which marks arrived.
#pragma once

#include <optional>

#include "base/archive.h"
#include "ecn/arrival.h"
#include "ecn/decoder.h"
#include "ecn/wrap_guard.h"

namespace aceline::ecn::draft_2014 {

enum class counter : uint8_t { ci, e1, ni };  // of CE, ECT(1) and Not-ECT

struct counter_value {
    counter which = counter::ci;
    uint32_t value = 0;

    friend bool operator==(const counter_value&, const counter_value&) = default;
};

// Table 3 and appendix A.3.
uint8_t ace_of(counter_value count);
uint8_t top_ace_of(counter_value count);
counter_value read_counter(uint8_t ace, uint8_t top_ace);

// Codepoints in order of arrival; at most 16.
class sequence {
public:
    uint32_t size() const { return size_; }
    codepoint operator[](uint32_t index) const { return static_cast<codepoint>(bits_ >> 2 * index & 3); }
    void push_back(codepoint mark) { bits_ |= static_cast<uint32_t>(mark) << 2 * size_++; }
    void pop_front() {
        bits_ >>= 2;
        --size_;
    }

    friend bool operator==(const sequence&, const sequence&) = default;

    void persist(archive& ar) {
        ar.field(1, bits_);
        ar.field(2, size_);
    }

private:
    uint32_t bits_ = 0;
    uint8_t size_ = 0;
};

// Section 3.3.4: the ESQ field for what arrived before the last packet, if it is simple enough.
std::optional<uint16_t> encode_sequence(const sequence& earlier);
sequence decode_sequence(uint16_t esq);

class receiver {
public:
    // Every packet of `marks` has the same codepoint.
    bool must_ack_before(const arrival& marks) const;
    void on_arrival(const arrival& marks);
    bool option_due() const { return data_since_ack_; }
    void write(wire::tcp_header& header, uint32_t option_space, bool with_supplement);
    uint8_t ci_ace() const { return ace_of({counter::ci, counts_[0]}); }

    void persist(archive& ar) {
        ar.field(1, earlier_);
        ar.field(2, counts_[0]);
        ar.field(3, counts_[1]);
        ar.field(4, counts_[2]);
        ar.field(5, repeats_owed_[0]);
        ar.field(6, repeats_owed_[1]);
        ar.field(7, last_);
        ar.field(8, last_is_unreported_);
        ar.field(9, data_since_ack_);
        ar.field(10, saw_ect1_);
        ar.field(11, e1_is_next_);
    }

private:
    counter select();

    sequence earlier_;                 // not yet reported, without the last
    std::array<uint8_t, 3> counts_{};  // by counter, modulo what ACE and Top-ACE can hold
    std::array<uint8_t, 2> repeats_owed_{};
    codepoint last_ = codepoint::ect0;
    bool last_is_unreported_ = false;
    bool data_since_ack_ = false;
    bool saw_ect1_ = false;
    bool e1_is_next_ = false;
};

class sender {
public:
    // The design counts packets, so the byte totals are estimates.
    decoded decode(const wire::tcp_header& header, const ack_facts& facts, mark_counts& totals);
    // Section 3.6.
    bool supplement_zeroed() const { return supplement_zeroed_; }

    void persist(archive& ar) {
        ar.field(1, counts_[0]);
        ar.field(2, counts_[1]);
        ar.field(3, counts_[2]);
        ar.field(4, segments_since_ci_);
        ar.field(5, guard_);
        ar.field(6, supplement_zeroed_);
        ar.field(7, saw_supplement_);
    }

private:
    std::optional<uint16_t> supplement_of(const wire::tcp_header& header);
    uint32_t step_with_top_ace(counter_value count, uint32_t in_sequence, const ack_facts& facts) const;

    std::array<uint8_t, 3> counts_{};
    uint8_t segments_since_ci_ = 0;
    wrap_guard guard_;
    bool supplement_zeroed_ = false;
    bool saw_supplement_ = false;
};

}  // namespace aceline::ecn::draft_2014
