// The control plane of a running appliance: socket, metrics, signals, reload, drain, logging and systemd.
#pragma once

#include <memory>
#include <string>

#include "config/appliance.h"
#include "control/machine.h"
#include "control/mailbox.h"

namespace aceline::control {

class plane {
public:
    // Make it before EAL and any other thread start: it blocks SIGINT, SIGTERM and SIGHUP for them, makes the
    // log asynchronous, and claims the control socket. Destroy it after the workers have ended.
    plane(std::string file, const config::appliance& settings);
    ~plane();

    // One for each of dpdk.workers, or one if that list is empty.
    mailbox& mailbox_of(unsigned worker);

    // Call it on the main thread, once EAL and the workers run. It returns on SIGINT or SIGTERM, at the end
    // of a drain, or when `hardware` says so; the workers are then left running, and keep their flows.
    void serve(machine& hardware);

private:
    class parts;
    std::unique_ptr<parts> parts_;
};

}  // namespace aceline::control
