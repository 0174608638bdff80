// All that would stop or slow a configuration on this machine. Nothing is opened or changed.
#pragma once

#include <string>
#include <vector>

#include "config/appliance.h"
#include "drivers/eal/sysfs.h"

namespace aceline::drivers {

struct host_finding {
    bool stops = false;   // or else it only slows the appliance, or costs it traffic
    std::string subject;  // a device, or "cpus", or "hugepages"
    std::string text;     // what is wrong, and then the remedy
};

std::vector<host_finding> review_host(const config::appliance& settings, const sysfs& system);
// The arguments with which scripts/setup-host prepares this machine for it.
std::vector<std::string> setup_arguments(const config::appliance& settings, const sysfs& system);

}  // namespace aceline::drivers
