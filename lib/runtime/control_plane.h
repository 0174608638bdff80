// The control plane of a running appliance: socket, metrics, signals, reload, upgrade, drain, logging and
// systemd.
#pragma once

#include <memory>
#include <string>

#include "config/appliance.h"
#include "control/worker_set.h"
#include "runtime/platform.h"
#include "runtime/supervisor.h"
#include "runtime/upgrade/handoff.h"

namespace aceline::runtime {

class control_plane {
public:
    // Make it before EAL and any other thread start: it blocks SIGINT, SIGTERM and SIGHUP for them, makes the
    // log asynchronous, and claims the control socket. Destroy it after the workers have ended.
    // `former` is null unless this is an upgrade.
    control_plane(const loaded_config& config, const launch& start, predecessor* former);
    ~control_plane();

    control::worker_set& mailboxes();

    // Call it on the main thread. It returns on SIGINT or SIGTERM, at the end of a drain, or when the workers
    // want to stop. It has then reset every flow, and the workers are still polling.
    void serve(platform& hardware, worker_threads& threads);

private:
    class parts;
    std::unique_ptr<parts> parts_;
};

}  // namespace aceline::runtime
