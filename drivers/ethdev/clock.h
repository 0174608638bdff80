#pragma once

#include "base/time.h"

namespace aceline::drivers {

// The same on every core, and never goes back. It is read once for each poll.
inline instant read_clock() {
    return instant{std::chrono::steady_clock::now().time_since_epoch()};
}

}  // namespace aceline::drivers
