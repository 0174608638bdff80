// The steady-state targets of docs/queues.md, for the tests and for the sweep that makes its table.
#pragma once

#include <span>

#include "app/sim/simulation.h"

namespace aceline::queues {

struct path {
    uint64_t megabits = 100;
    duration rtt = 20ms;
};

struct verdict {
    double link_use = 0;
    duration mean_delay{};  // of the L4S or SCE traffic, if there is any
    duration p99_delay{};
    std::string remark;
    std::vector<std::string> misses;
};

struct target {
    std::string_view scenario;
    void (*judge)(const sim::outcome& found, const path& where, verdict& result);
};

std::span<const target> all_targets();

// One of config/scenarios/.
sim::scenario scenario_named(std::string_view name);
// Runs the target's scenario on another path.
verdict measure(const target& wanted, const path& where, duration warm_up, duration span);

}  // namespace aceline::queues
