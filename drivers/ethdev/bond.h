#pragma once

#include <cstdint>
#include <span>

namespace aceline::drivers {

// Joins DPDK ports in an LACP bond that keeps each flow on one member, and returns the bond's port.
uint16_t make_lacp_bond(std::span<const uint16_t> members);
// How many of its members the partner has agreed to receive on.
unsigned distributing_members(uint16_t bond);

}  // namespace aceline::drivers
