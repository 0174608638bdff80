// One scenario over several values of its keys, and over seeds.
#pragma once

#include "app/report/sweep.h"
#include "app/sim/outcome.h"
#include "config/tree.h"

namespace aceline::sim {

// Gives a key such as "access.down.rate", "flows.0.stop" or "flows.video.stop" a value, and adds the blocks
// that are missing. Throws input_error if the path leads through a value, or to an item that a list lacks.
void set_key(config::node& root, std::string key, const std::string& value);

// What a sweep shows of one run.
std::vector<report::figure> figures_of(const outcome& found);

}  // namespace aceline::sim
