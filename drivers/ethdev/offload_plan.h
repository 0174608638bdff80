// Which of a NIC's offloads to use: what it reports, what its profile knows, and what the settings say.
#pragma once

#include <string>
#include <vector>

#include "config/appliance.h"
#include "drivers/ethdev/profiles.h"
#include "offload/capabilities.h"

struct rte_eth_dev_info;

namespace aceline::drivers {

struct offload_plan {
    uint64_t receive = 0;  // RTE_ETH_RX_OFFLOAD_*
    uint64_t transmit = 0;
    offload::capabilities usable;
    std::string summary;  // the choices and their reasons
    std::vector<std::string> warnings;

    bool lro() const;
};

struct offload_situation {
    bool bridged = false;       // frames that arrive may leave again as they are
    bool tso_argument = false;  // the device string has `tso=1`
    uint16_t tx_descriptors = UINT16_MAX;
};

// Throws input_error for an offload that is `on` and that the NIC does not have.
offload_plan plan_offloads(const rte_eth_dev_info& nic, const nic_profile& profile,
                           const config::offload_settings& wanted, offload_situation situation);

}  // namespace aceline::drivers
