#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "base/random.h"

namespace aceline::load {

// How many bytes each of a series of transfers has.
struct size_distribution {
    enum class shape : uint8_t { pareto, lognormal, list };

    shape is = shape::pareto;
    uint64_t least = 1000;  // Pareto's and the log-normal's are cut off at both ends
    uint64_t most = 1'000'000;
    double alpha = 0.9;
    uint64_t median = 10'000;
    double sigma = 1.5;            // of the natural logarithm
    std::vector<uint64_t> values;  // each is as likely as the others

    uint64_t draw(random_source& random) const {
        if (is == shape::list) {
            return values[random.below(values.size())];
        }
        const auto low = static_cast<double>(least);
        const auto high = static_cast<double>(most);
        const double first = random.unit();
        // The inverse of the bounded Pareto distribution, and the Box-Muller transform.
        const double size =
            is == shape::pareto
                ? low / std::pow(1 - first * (1 - std::pow(low / high, alpha)), 1 / alpha)
                : static_cast<double>(median) * std::exp(sigma * std::sqrt(-2 * std::log(1 - first)) *
                                                         std::cos(2 * M_PI * random.unit()));
        return static_cast<uint64_t>(std::clamp(size, low, high));
    }
};

}  // namespace aceline::load
