// Runs a scenario on virtual time. EAL must be running.
#pragma once

#include <functional>

#include "app/sim/outcome.h"
#include "app/sim/scenario.h"

namespace aceline::sim {

class topology;

// `prepare` may watch or alter the network before it runs.
outcome simulate(const scenario& plan, const std::function<void(topology&)>& prepare = {});

}  // namespace aceline::sim
