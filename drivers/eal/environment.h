// EAL for real ports: its arguments follow from the settings.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "config/appliance.h"
#include "drivers/eal/device_string.h"
#include "drivers/eal/sysfs.h"

namespace aceline::drivers {

struct eal_needs {
    config::dpdk_settings dpdk;
    std::vector<unsigned> control_cpus;
    std::vector<device_string> devices;
    std::map<int, size_t> bytes_on_node;
};

// What is missing and what to do, or empty.
std::string hugepage_shortage(const eal_needs& needs, const sysfs& system);
// Throws input_error if hugepages are demanded and too few are free.
bool choose_hugepages(const eal_needs& needs, const sysfs& system);
// Throws input_error if a PCI device could not reach that much memory on ordinary pages.
void require_ordinary_pages_usable(const eal_needs& needs, const sysfs& system);
std::vector<std::string> eal_arguments(const eal_needs& needs, bool hugepages);

// Checks the PCI devices, starts EAL with them, and sends DPDK's log to ours. Returns whether it has
// hugepages. EAL is never stopped: it keeps no files, and the kernel takes back its memory and devices.
bool start_eal(const eal_needs& needs);
// The DPDK port of a PCI device that start_eal was given, or of a vdev, which this creates. Throws
// input_error, saying what to do.
uint16_t open_device(const device_string& device);

}  // namespace aceline::drivers
