// The state of an appliance at one moment, and the forms in which it is shown.
#pragma once

#include "control/machine.h"
#include "control/mailbox.h"
#include "pipeline/worker.h"

namespace aceline::control {

struct worker_snapshot {
    pipeline::worker_report report;
    worker_load load;
    size_t flows = 0;
};

struct port_snapshot {
    pipeline::port_settings settings;
    port_status status;
    std::vector<counter_sample> counters;  // the workers' and the NIC's
    aqm::egress_report egress;
};

struct snapshot {
    duration uptime{};
    bool draining = false;
    bool last_reload_failed = false;
    size_t flows = 0;
    size_t flow_limit = 0;
    std::vector<counter_sample> counters;
    std::vector<port_snapshot> ports;
    std::vector<worker_snapshot> workers;
    std::vector<service::server_report> servers;
};

// Sums what the workers and the ports report.
snapshot combine(const pipeline::settings& settings, std::vector<worker_snapshot> workers,
                 std::vector<port_status> ports);

// One line, as `stats --json` prints it.
std::string to_json(const snapshot& state);
// Prometheus's text format.
std::string to_metrics(const snapshot& state);

}  // namespace aceline::control
