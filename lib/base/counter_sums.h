// Adds up counters, such as those of several workers, ports or queues.
#pragma once

#include <algorithm>
#include <vector>

#include "base/counters.h"

namespace aceline {

// Adds each sample to the one with the same group and name, or appends it.
inline void add_samples(std::vector<counter_sample>& sums, const std::vector<counter_sample>& more) {
    for (size_t i = 0; i < more.size(); ++i) {
        const auto is_same = [&](const counter_sample& sum) {
            return sum.name == more[i].name && sum.group == more[i].group;
        };
        // The two lists are usually in the same order.
        if (i < sums.size() && is_same(sums[i])) {
            sums[i].value += more[i].value;
        } else if (const auto sum = std::ranges::find_if(sums, is_same); sum != sums.end()) {
            sum->value += more[i].value;
        } else {
            sums.push_back(more[i]);
        }
    }
}

}  // namespace aceline
