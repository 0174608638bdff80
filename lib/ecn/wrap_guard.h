// Whether the CE counter of the 2014 design is to be taken as having wrapped between two ACKs.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>

#include "base/archive.h"

namespace aceline::ecn::draft_2014 {

// The largest count that `segments` could hold and that looks like `apparent`.
constexpr uint32_t safest_count(uint32_t apparent, uint32_t segments, uint32_t modulus) {
    return segments > apparent ? segments - (segments - apparent) % modulus : apparent;
}

// Appendix A.1 of the draft. Where every ACK covers many segments, assuming a wrap
// each time would stall a flow that meets no congestion at all.
class wrap_guard {
public:
    // A long ACK is then a sign that others went missing.
    bool acks_are_short(uint32_t modulus) const { return mean_segments_ < modulus / 2 * scale; }
    // One mark now and then is no reason to suspect eight more.
    bool marking_is_heavy(uint32_t apparent) const {
        return apparent >= many_marks || std::popcount(marked_acks_ & 0b111U) + (apparent != 0 ? 1 : 0) >= 2;
    }
    bool has_history() const { return mean_segments_ != 0; }

    // For each ACK that delivers data, after asking.
    void record(uint32_t apparent, uint32_t segments, uint32_t modulus) {
        const uint32_t sample = std::min(segments, longest) * scale;
        mean_segments_ = static_cast<uint8_t>(has_history() ? (mean_segments_ * 3U + sample) / 4 : sample);
        if (apparent != 0) {
            marked_acks_ = (apparent >= many_marks ? 0b111U : marked_acks_ << 1 | 1U) & 0b111U;
        } else if (segments % modulus != 0 || !marking_is_heavy(0)) {
            // Otherwise the ACK would look the same had every segment been marked, and proves nothing.
            marked_acks_ = (marked_acks_ << 1) & 0b111U;
        }
    }

    void persist(archive& ar) {
        ar.field(1, mean_segments_);
        marked_acks_ = ar.value(2, marked_acks_) & 0b111;
    }

private:
    static constexpr uint32_t many_marks = 3;
    static constexpr uint32_t scale = 8;
    static constexpr uint32_t longest = 31;

    uint8_t mean_segments_ = 0;    // times `scale`
    uint8_t marked_acks_ : 3 = 0;  // a bit for each of the latest, set if it showed marks
};

}  // namespace aceline::ecn::draft_2014
