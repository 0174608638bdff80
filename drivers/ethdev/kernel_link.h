// The kernel's interface behind a net_af_packet or net_af_xdp device. Neither driver switches its link.
#pragma once

#include <optional>
#include <string>

#include "drivers/eal/device_string.h"

namespace aceline::drivers {

std::optional<std::string> kernel_interface_of(const device_string& device);
// Returns whether that changed it. Throws system_error.
bool set_interface_up(const std::string& name, bool up);

}  // namespace aceline::drivers
