// The replies to clients.
//
// On the control socket a reply is lines of JSON. The last is {"result":...} or {"error":"...","status":N}.
// Before it may come flows, one a line, or {"bytes":N} and then that many bytes of a capture.
#pragma once

#include "control/capture.h"
#include "control/server.h"
#include "control/supervisor.h"

namespace aceline::control {

struct command_target {
    supervisor& appliance;
    crew& workers;
    capture_desk& captures;
    supervisor::preparation prepare_reload;
};

void answer_command(const command_target& target, std::string_view received, const peer& client);
// /metrics and /healthz.
void answer_http(supervisor& appliance, std::string_view received, const peer& client);

}  // namespace aceline::control
