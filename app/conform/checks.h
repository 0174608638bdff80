// Comparing what arrived with what a step expects.
#pragma once

#include "app/conform/endpoint.h"

namespace aceline::conform {

struct mismatch {
    std::string text;
    bool inconclusive = false;  // the segment does not show whether the rule is kept
};

// Whether the arrival is of the kind that the step is about.
bool is_subject_of(const step& wanted, const arrival& seen, const endpoint& end);
// The first of the step's keys that the arrival does not meet.
std::optional<mismatch> compare(const step& wanted, const arrival& seen, const endpoint& end);

// Over a whole connection.
struct totals {
    uint32_t bytes = 0;
    uint32_t ce_bytes = 0;
    uint32_t acked = 0;
    uint32_t acks = 0;
    uint32_t marks = 0;  // the least that the ACE fields imply
};
totals totals_of(const endpoint& end);

}  // namespace aceline::conform
