#pragma once

#include <functional>

#include "control/statistics.h"

namespace aceline::control {

// While it lives, DPDK telemetry answers /aceline/stats, /aceline/ports and /aceline/port,NAME. There is only
// one, since DPDK's commands belong to the process.
class telemetry {
public:
    explicit telemetry(std::function<statistics()> source);
    telemetry(const telemetry&) = delete;
    ~telemetry();
};

}  // namespace aceline::control
