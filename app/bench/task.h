#pragma once

#include "app/bench/totals.h"

namespace aceline::bench {

// Something that a core of the benchmark polls.
class task {
public:
    virtual ~task() = default;

    // 0 if there was nothing to do.
    virtual size_t poll(instant now) = 0;
    // `spent` is what its polls have taken.
    virtual void add_to(run_totals& totals, const busy_time& spent, bool last) const = 0;
    // Asks connections to close.
    virtual void close_connections() {}
};

}  // namespace aceline::bench
