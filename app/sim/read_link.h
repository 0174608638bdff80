#pragma once

#include <filesystem>

#include "app/sim/scenario.h"
#include "config/reader.h"

namespace aceline::sim {

config::value_type<wire::ecn_codepoint> codepoint_value();

// The block's own keys hold for both directions; those under `up` and `down` for one. What is not named keeps
// the value it has in `into`.
void read_link(const config::block& from, two_way_link& into, const std::filesystem::path& folder);

}  // namespace aceline::sim
