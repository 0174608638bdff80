#pragma once

#include <string>
#include <vector>

#include "base/counters.h"
#include "base/rate.h"
#include "wire/address.h"

namespace aceline::control {

// What a driver reports about one port.
struct port_status {
    std::string driver;
    wire::mac_address mac;
    bool link_up = false;
    bit_rate speed;                        // 0 if it is not known
    std::vector<counter_sample> counters;  // the NIC's own, in the group "nic"
};

}  // namespace aceline::control
