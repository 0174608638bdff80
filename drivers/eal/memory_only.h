#pragma once

#include <cstddef>
#include <string>
#include <vector>

namespace aceline::drivers {

// Starts EAL with ordinary memory and no devices, for runs on virtual time. It needs no privileges, and pages
// cost nothing until they are used. Later calls do nothing. Throws on failure.
void start_memory_only_eal(size_t megabytes = 4096);

// Starts EAL with just these arguments. Throws on failure.
void initialise_eal(std::vector<std::string> arguments);

}  // namespace aceline::drivers
