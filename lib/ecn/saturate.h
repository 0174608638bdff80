#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

namespace aceline::ecn {

// Per-connection counts are kept narrow, and stop at their limit.
template <class Count>
constexpr void add_saturating(Count& count, uint32_t more) {
    count = static_cast<Count>(std::min<uint64_t>(uint64_t{count} + more, std::numeric_limits<Count>::max()));
}

}  // namespace aceline::ecn
