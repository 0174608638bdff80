// Delays as a distribution, with both axes on a log scale, so that the tail shows as well as the median.
//
//     page.add(distribution("Queue delay", {tail_of("l4s", l4s.delay), tail_of("classic", classic.delay)}));
#pragma once

#include <algorithm>
#include <cmath>

#include "app/report/plot.h"
#include "aqm/delay_histogram.h"

namespace aceline::report {

// For each delay in milliseconds, the percentage of the samples that were at least as long. It goes as far as
// the samples allow, and has no points if there are none. Delays below 1 us are drawn at that.
inline series tail_of(std::string name, const aqm::delay_histogram& delays) {
    series line{std::move(name)};
    const auto count = static_cast<double>(delays.count());
    if (count == 0) {
        return line;
    }
    const auto add = [&](double share) {
        const duration delay = delays.quantile(1 - share + 0.5 / count);
        line.points.push_back({std::max(to_seconds(delay) * 1e3, 0.001), share * 100});
    };
    for (int step = 0; std::pow(0.96, step) * count > 1; ++step) {
        add(std::pow(0.96, step));
    }
    add(1 / count);
    return line;
}

inline plot distribution(std::string title, std::vector<series> tails) {
    std::erase_if(tails, [](const series& line) { return line.points.empty(); });
    return {.title = std::move(title),
            .unit = "% of samples at or above",
            .lines = std::move(tails),
            .x_label = "Delay (ms)",
            .logarithmic = true,
            .y_max = 100,
            .x_logarithmic = true};
}

}  // namespace aceline::report
