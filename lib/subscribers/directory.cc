#include "subscribers/directory.h"

#include <cmath>

#include "subscribers/shared_rates.h"

namespace aceline::subscribers {

bool settings::operator==(const settings& other) const {
    return port == other.port &&
           (network == other.network || (network && other.network && *network == *other.network));
}

// A typical circuit's turn is to be about one frame, whether it comes of its plan or of its guarantee.
// Smaller turns cost time, and larger ones are bursts. The shares themselves do not depend on the scale.
sharing_scale scale_for(const network& plans, direction way) {
    constexpr double frame = 1514;
    double logarithms = 0;
    double count = 0;
    for (const circuit& each : plans.circuits) {
        if (each.greatest[way]) {
            logarithms += std::log(bytes_per_ns(each.greatest[way]));
            ++count;
        }
    }
    const double typical = count > 0 ? std::exp(logarithms / count) : bytes_per_ns(megabits(50));
    double guarantees = 0;
    for (const circuit& each : plans.circuits) {
        guarantees += std::min<double>(bytes_per_ns(each.guaranteed[way]), typical);
    }
    const double plan_time = std::clamp(frame / typical, 250e3, 2e6);
    const double horizon =
        guarantees > 0 ? std::clamp(plan_time * typical * count / guarantees, 2 * plan_time, 100e6) : 1e12;
    return {static_cast<float>(typical), static_cast<float>(plan_time), static_cast<float>(horizon),
            !plans.equal_shares};
}

}  // namespace aceline::subscribers
