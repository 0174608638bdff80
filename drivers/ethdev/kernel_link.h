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
// What is wrong and what to do, if a net_af_xdp device reads only some of its interface's queues; or empty.
std::string unread_queues_of(const device_string& device, unsigned read);
// Whether it stops sending when its neighbour sends PAUSE frames.
bool obeys_pause(const std::string& interface);
// Whether the kernel merges the frames that it receives there, by GRO.
bool merges_frames(const std::string& interface);

// A tap interface vanishes with its last descriptor, and its addresses with it. This returns a copy of each
// one that net_tap holds only to keep its interface, and that therefore takes no frames.
std::vector<int> keep_taps_alive();

}  // namespace aceline::drivers
