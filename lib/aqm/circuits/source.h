#pragma once

#include <memory>

#include "subscribers/settings.h"

namespace aceline::subscribers {
class store;
struct directory;
}  // namespace aceline::subscribers

namespace aceline::aqm {

// The circuits whose frames leave by a port. The store is null if there are none.
struct circuit_source {
    std::shared_ptr<subscribers::store> store;
    std::shared_ptr<const subscribers::directory> directory;
    // Down, a frame's destination names its circuit. Up, its source does.
    subscribers::direction way = subscribers::down;
};

}  // namespace aceline::aqm
