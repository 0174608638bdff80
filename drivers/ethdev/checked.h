#pragma once

#include <rte_errno.h>

#include <stdexcept>
#include <string>

namespace aceline::drivers {

// For DPDK calls that return a negative errno. `action` completes "cannot ...".
inline int checked(int result, const char* action) {
    if (result < 0) {
        throw std::runtime_error(std::string("cannot ") + action + ": " + rte_strerror(-result));
    }
    return result;
}

}  // namespace aceline::drivers
