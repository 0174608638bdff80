// Rate traces, as Mahimahi has them or as CSV.
#pragma once

#include <string>

#include "drivers/emulated/medium.h"

namespace aceline::sim {

// Both throw input_error, as "file:line: cause".
emulated::rate_trace load_trace(const std::string& file);
emulated::rate_trace parse_trace(const std::string& name, std::string_view bytes);

}  // namespace aceline::sim
