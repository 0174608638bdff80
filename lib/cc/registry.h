#pragma once

#include <variant>

#include "cc/registered.h"

namespace aceline::cc {

using any_control = every_registered<std::variant>;

template <class Control>
concept answers_sce = requires(Control any, congestion_window window) { any.on_sce(window, 1.0); };

}  // namespace aceline::cc
