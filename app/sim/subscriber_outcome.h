// What a simulation found of a circuit or a node, as the appliance itself has measured it.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "base/rate.h"
#include "subscribers/usage.h"

namespace aceline::sim {

struct half_outcome {
    bit_rate limit;                      // at the end
    double rate = 0;                     // bits a second, after the warm-up
    subscribers::traffic_totals totals;  // after the warm-up
    duration delay_p99{};                // of the last seconds
};

struct subscriber_sample {
    std::array<double, 2> rate{};  // by direction
    std::array<bit_rate, 2> limit;
    duration rtt{};
};

struct subscriber_outcome {
    std::string id;  // of a node, its name. It is empty for the traffic of no circuit.
    std::string name;
    std::string parent;
    duration rtt{};  // of the access side, in the last seconds
    double retransmitted_share = 0;
    std::array<half_outcome, 2> halves;  // by direction
    std::vector<subscriber_sample> samples;
};

// Only those that have carried traffic.
struct subscriber_outcomes {
    std::vector<subscriber_outcome> circuits;
    std::vector<subscriber_outcome> nodes;
    subscriber_outcome others;

    // Both throw if there is none of that name.
    const subscriber_outcome& circuit(std::string_view id) const;
    const subscriber_outcome& node(std::string_view name) const;
};

}  // namespace aceline::sim
