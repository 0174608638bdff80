// The replies to clients.
//
// On the control socket a reply is lines of JSON. The last is {"result":...} or {"error":"...","status":N}.
// Before it may come flows, circuits or nodes, one a line, or {"bytes":N} and then that many bytes of a
// capture.
#pragma once

#include "control/capture.h"
#include "control/server.h"
#include "runtime/upgrade/upgrader.h"

namespace aceline::runtime {

struct command_target {
    supervisor& appliance;
    control::worker_set& workers;
    control::capture_manager& captures;
    upgrader& upgrades;
    supervisor::preparation prepare_reload;
};

// Both keep a reference to their argument.
control::server::protocol command_protocol(const command_target& target);
// /metrics and /healthz.
control::server::protocol http_protocol(supervisor& appliance);

std::string error_line(const char* message, int status);

}  // namespace aceline::runtime
