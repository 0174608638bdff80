// How often ACE wrapped between two ACKs, where no option tells: the "safest likely case under the prevailing
// conditions" of RFC 9768 section 3.2.2.5.2.
#pragma once

#include <cstdint>

#include "base/archive.h"

namespace aceline::ecn {

// Assuming every wrap that an ACK has room for would stall a flow whose ACKs are lost or thinned. So a wrap
// is assumed only where the steps of ACE, in this ACK and those before it, give a reason:
//
// - Every segment seems to be marked, or the steps are so large that they look random: all possible wraps.
// - The recent share of marked segments predicts them (appendix A.2.1): that many.
// - Marks come in runs rather than singly: one for each run, and any that join its parts.
//
// The evidence is only ever what ACE showed, never an assumed wrap, so an error cannot sustain itself.
class wrap_estimator {
public:
    wrap_estimator();

    // For each ACK that delivers `segments`, and whose ACE is `step` ahead of the last. The result can
    // include wraps in earlier ACKs that only this one has made likely.
    uint32_t on_ack(uint32_t step, uint32_t segments) {
        return step == 0 && is_quiet() ? 0 : estimate(step, segments);
    }
    // The option has settled the count up to here.
    void forget_possible_wraps() {
        unclaimed_wraps_ = wraps_in_gap_ = 0;
        run_had_room_ = false;
    }

    void persist(archive& ar) {
        unclaimed_wraps_ = ar.value(1, unclaimed_wraps_) & 0b1111111;
        ar.field(2, share_);
        pressure_ = ar.value(3, pressure_) & 0b11111;
        lone_marks_ = ar.value(4, lone_marks_) & 0b111;
        run_ = ar.value(5, run_);
        wraps_in_gap_ = ar.value(6, wraps_in_gap_) & 0b11;
        all_may_be_ce_ = ar.value(7, all_may_be_ce_);
        all_ce_evidence_ = ar.value(8, all_ce_evidence_) & 0b111;
        run_had_room_ = ar.value(9, run_had_room_);
    }

private:
    // Marked ACKs with nothing between them but a short gap that may have been fully marked.
    enum class run : uint8_t { none, one_mark, several_marks, wrap_assumed };

    bool is_quiet() const { return share_ == 0 && pressure_ == 0 && run_ == run::none && !all_may_be_ce_; }
    uint32_t estimate(uint32_t step, uint32_t segments);
    bool everything_seems_marked(uint32_t step, uint32_t segments);
    bool steps_look_random(uint32_t step, uint32_t segments);
    uint32_t wraps_by_share(uint32_t step, uint32_t segments);
    uint32_t wraps_in_run(uint32_t step, uint32_t room);
    void note_gap(uint32_t segments);

    uint8_t unclaimed_wraps_ : 7 = 0;  // that recent ACKs had room for, but that were not assumed
    bool run_had_room_ : 1 = false;
    uint8_t share_ = 0;           // of recent segments that ACE showed as marked, in 256ths
    uint8_t pressure_ : 5;        // rises with large steps and falls with small ones
    uint8_t lone_marks_ : 3 = 0;  // rises with each mark that comes alone and falls with each run
    run run_ : 2 = run::none;
    uint8_t wraps_in_gap_ : 2 = 0;
    bool all_may_be_ce_ : 1 = false;  // since the last marked ACK that ruled it out
    uint8_t all_ce_evidence_ : 3 = 0;
};

}  // namespace aceline::ecn
