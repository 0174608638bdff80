// The kernel's interface behind a net_af_packet or net_af_xdp device. Neither driver switches its link.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "drivers/eal/device_string.h"

namespace aceline::drivers {

std::optional<std::string> kernel_interface_of(const device_string& device);
// Returns whether that changed it. Throws system_error.
bool set_interface_up(const std::string& name, bool up);

// A tap interface vanishes with its last descriptor, and its addresses with it. This returns a copy of each
// one that net_tap holds only to keep its interface, and that therefore takes no frames.
std::vector<int> keep_taps_alive();

}  // namespace aceline::drivers
