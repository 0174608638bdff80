#pragma once

#include "app/bench/tally.h"

namespace aceline::bench {

// Something that a core of the benchmark polls.
class actor {
public:
    virtual ~actor() = default;

    // 0 if there was nothing to do.
    virtual size_t poll(instant now) = 0;
    // `spent` is what its polls have taken.
    virtual void add_to(tally& totals, const effort& spent, bool last) const = 0;
    // Asks connections to close.
    virtual void wind_down() {}
};

}  // namespace aceline::bench
