// What the control plane needs of the drivers.
#pragma once

#include <string>
#include <vector>

#include "base/counters.h"
#include "base/rate.h"
#include "config/appliance.h"

namespace aceline::control {

struct port_status {
    std::string driver;
    wire::mac_address mac;
    bool link_up = false;
    bit_rate speed;                        // 0 if it is not known
    std::vector<counter_sample> counters;  // the NIC's own, in the group "nic"
};

// Called from the control threads, one call at a time, while the workers run.
class machine {
public:
    // As in settings::ports.
    virtual std::vector<port_status> ports() = 0;
    // What belongs to no port and is in no worker's report, such as the buffers in use.
    virtual std::vector<counter_sample> counters() = 0;
    // About ten times a second: for link events and the like. Returns false to stop the appliance.
    virtual bool tick() = 0;
    // The workers have taken these settings.
    virtual void on_reload(const config::appliance& settings) = 0;

protected:
    ~machine() = default;
};

}  // namespace aceline::control
