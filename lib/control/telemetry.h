#pragma once

#include <functional>

#include "control/snapshot.h"

namespace aceline::control {

// While it lives, DPDK telemetry answers /aceline/stats, /aceline/ports and /aceline/port,NAME. There is only
// one, since DPDK's commands belong to the process.
class telemetry {
public:
    explicit telemetry(std::function<snapshot()> source);
    telemetry(const telemetry&) = delete;
    ~telemetry();
};

}  // namespace aceline::control
