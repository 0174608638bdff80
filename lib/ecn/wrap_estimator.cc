#include "ecn/wrap_estimator.h"

#include <algorithm>

#include "ecn/handshake.h"

namespace aceline::ecn {
namespace {

// The sum of steps, in ACKs that all look fully marked, at which that is believed.
constexpr uint32_t enough_all_ce_evidence = 4;
// Thinned ACKs can each cover a multiple of eight segments for a long time, so there is a limit.
constexpr uint32_t wraps_remembered_in_silence = 8;
constexpr uint32_t most_wraps_remembered = 127;
constexpr uint32_t most_wraps_in_gap = 2;
// Steps of a counter that keeps wrapping average 3.5. A sender that responds to marks sees at most about 2
// in a round trip. Pressure is the running sum of the excess over 2.5, in halves.
constexpr int neutral_double_step = 5;
constexpr int high_pressure = 16;
constexpr int most_pressure = 31;
constexpr uint32_t share_scale = 256;
constexpr uint32_t share_window = 64;  // segments
constexpr uint32_t most_lone_marks = 7;
constexpr uint32_t lone_mark_weight = 3;

}  // namespace

// Until a few ACKs have shown otherwise, one large step is enough to suspect heavy marking.
wrap_estimator::wrap_estimator() : pressure_(high_pressure - 1) {}

uint32_t wrap_estimator::estimate(uint32_t step, uint32_t segments) {
    const uint32_t room = segments > step ? (segments - step) / ace_modulus : 0;
    const uint32_t possible = unclaimed_wraps_ + room;
    const bool confirms = step != 0 && all_ce_evidence_ != 0;
    const bool all_marked = everything_seems_marked(step, segments);
    const bool random = steps_look_random(step, segments);
    uint32_t wraps = std::min(room, wraps_by_share(step, segments));
    if (random || (all_marked && confirms)) {
        wraps = possible;
    } else if (all_marked) {
        // This may be the start of a short run, which says nothing about the ACKs before it.
        wraps = room;
    }
    if (step != 0) {
        wraps = std::max(wraps, std::min(possible, wraps_in_run(step, room)));
    } else if (run_ != run::none) {
        note_gap(segments);
    }
    uint32_t remembered = all_may_be_ce_ ? wraps_remembered_in_silence : 0;
    if (pressure_ != 0 || run_ != run::none) {
        remembered = most_wraps_remembered;
    }
    unclaimed_wraps_ = std::min(possible - wraps, remembered) & most_wraps_remembered;
    return wraps;
}

// An ACK for a multiple of eight segments looks the same whether all or none were marked, so it neither adds
// to the evidence nor clears it.
bool wrap_estimator::everything_seems_marked(uint32_t step, uint32_t segments) {
    if (segments % ace_modulus != step) {
        // Marking may have begun within this ACK.
        all_may_be_ce_ = step != 0;
        all_ce_evidence_ = 0;
        return false;
    }
    all_may_be_ce_ = all_may_be_ce_ || step != 0;
    all_ce_evidence_ = std::min(all_ce_evidence_ + step, enough_all_ce_evidence) & 7U;
    return all_ce_evidence_ == enough_all_ce_evidence;
}

bool wrap_estimator::steps_look_random(uint32_t step, uint32_t segments) {
    // A small step counts against heavy marking only as far as it shows segments that were not marked.
    const uint32_t unmarked = segments - std::min(segments, step);
    const int most_relief =
        unmarked != 0 && unmarked % ace_modulus == 0 ? 2 : static_cast<int>(std::min(unmarked, ace_modulus));
    const int sum = pressure_ + std::max(2 * static_cast<int>(step) - neutral_double_step, -most_relief);
    pressure_ = static_cast<uint32_t>(std::clamp(sum, 0, most_pressure)) & 31U;
    return pressure_ >= high_pressure;
}

uint32_t wrap_estimator::wraps_by_share(uint32_t step, uint32_t segments) {
    // The count may lie a little above the expected one, but not a whole wrap.
    const uint32_t plausible = static_cast<uint32_t>(uint64_t{share_} * segments / share_scale) + 2;
    const uint32_t span = std::max(segments, share_window);
    const uint32_t kept = share_ * (span - segments);
    share_ = static_cast<uint8_t>(std::min((kept + step * share_scale) / span, share_scale - 1));
    return plausible > step ? (plausible - step) / ace_modulus : 0;
}

// A queue that marks above a threshold marks runs of segments, and ACE shows a run of ten as two marks.
uint32_t wrap_estimator::wraps_in_run(uint32_t step, uint32_t room) {
    if (run_ <= run::one_mark) {
        run_ = run_ == run::none && step == 1 ? run::one_mark : run::several_marks;
    }
    const uint32_t in_gap = wraps_in_gap_;
    wraps_in_gap_ = 0;
    run_had_room_ = run_had_room_ || room != 0;
    if (run_ == run::one_mark || lone_marks_ != 0) {
        return 0;
    }
    const uint32_t wraps = std::max(in_gap, run_ == run::several_marks && run_had_room_ ? 1U : 0U);
    run_ = wraps != 0 ? run::wrap_assumed : run_;
    return wraps;
}

// For an ACK without a step, which ends the run unless it may lie within it.
void wrap_estimator::note_gap(uint32_t segments) {
    const uint32_t in_gap = wraps_in_gap_ + segments / ace_modulus;
    if (segments % ace_modulus == 0 && in_gap <= most_wraps_in_gap) {
        wraps_in_gap_ = in_gap & 3U;
        return;
    }
    const uint32_t lone = lone_marks_;
    const uint32_t updated = run_ == run::one_mark ? std::min(lone + lone_mark_weight, most_lone_marks)
                                                   : lone - std::min(lone, 1U);
    lone_marks_ = updated & most_lone_marks;
    run_ = run::none;
    wraps_in_gap_ = 0;
    run_had_room_ = false;
}

}  // namespace aceline::ecn
