// What `top` shows.
#pragma once

#include <string>
#include <vector>

#include "app/top/screen.h"

namespace aceline::top {

struct top_sample {
    std::string stats;
    std::vector<std::string> flows;
};

// Rates are those between the two samples.
std::vector<std::string> show_top(const top_sample& earlier, const top_sample& latest, screen_size size);

}  // namespace aceline::top
