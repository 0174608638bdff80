// The appliance's JSON replies as lines for people.
#pragma once

#include <string>
#include <vector>

#include "control/screen.h"

namespace aceline::control {

std::vector<std::string> show_stats(const std::string& stats, bool with_zeros);
// A row for each leg.
std::vector<std::string> show_flows(const std::vector<std::string>& flows);

struct top_sample {
    std::string stats;
    std::vector<std::string> flows;
};

// Rates are those between the two samples.
std::vector<std::string> show_top(const top_sample& earlier, const top_sample& latest, screen_size size);

}  // namespace aceline::control
