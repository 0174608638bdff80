// The NICs of this machine, and what the appliance would do with each.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "drivers/eal/sysfs.h"

namespace aceline::drivers {

// What only DPDK's driver can tell.
struct driver_facts {
    std::string driver;
    std::string mac;
    uint16_t queues = 0;
    std::vector<std::string> offloads;  // of checksum, tso, lro and rss
    std::string choice;                 // under `auto`, with the reasons
};

struct nic_entry {
    std::string device;
    std::optional<pci_device> pci;
    std::optional<driver_facts> facts;
    std::string problem;  // why there are no facts
};

// Those devices, or every PCI NIC if none is named. It starts EAL if there is one to ask, and starts no port.
std::vector<nic_entry> take_inventory(const std::vector<std::string>& devices);

}  // namespace aceline::drivers
