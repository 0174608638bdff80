// The state of an appliance at one moment, and the forms in which it is shown.
#pragma once

#include "control/mailbox.h"
#include "control/port_status.h"
#include "control/subscriber_view.h"
#include "pipeline/worker.h"

namespace aceline::control {

struct worker_statistics {
    pipeline::worker_report report;
    worker_load load;
    size_t flows = 0;

    // The part of its limit on buffers that is held or promised.
    double buffers_claimed() const;
};

struct port_statistics {
    pipeline::port_settings settings;
    port_status status;
    std::vector<counter_sample> counters;  // the workers' and the NIC's
    aqm::egress_report egress;
    aqm::delay_histogram relay_delay;
};

struct statistics {
    duration uptime{};
    bool draining = false;
    bool last_reload_failed = false;
    size_t flows = 0;
    size_t flow_limit = 0;
    std::vector<counter_sample> counters;
    std::vector<port_statistics> ports;
    std::vector<worker_statistics> workers;
    std::vector<service::server_report> servers;
};

// Sums what the workers and the ports report. The servers are left empty.
statistics combine(const pipeline::settings& settings, std::vector<worker_statistics> workers,
                   std::vector<port_status> ports);

// One line, as `stats --json` prints it.
std::string to_json(const statistics& state);
// Prometheus's text format.
std::string to_metrics(const statistics& state, const subscriber_summary& customers = {});

}  // namespace aceline::control
