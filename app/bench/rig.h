#pragma once

#include <deque>

#include "app/bench/core.h"
#include "app/bench/test_bed.h"
#include "drivers/ethdev/hardware.h"

namespace aceline::bench {

// The ports and the running threads of a benchmark.
class rig {
public:
    // The clients start at once. Throws input_error if a device is missing or a target has no route.
    explicit rig(const settings& config);

    run_totals count(bool last = false);
    void close_connections();

private:
    worker_plan plan_for(bool client, unsigned index,
                         const std::shared_ptr<pipeline::worker_group>& group) const;
    std::vector<flow> share_of_traffic(unsigned index) const;

    settings settings_;
    drivers::hardware hardware_;
    std::optional<test_bed> bed_;
    std::deque<core> cores_;
};

}  // namespace aceline::bench
