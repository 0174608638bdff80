#pragma once

#include <fmt/format.h>
#include <gmock/gmock.h>

#include <unordered_map>

#include "app/sim/simulation.h"
#include "app/sim/topology.h"

namespace aceline::sim {

// Runs a scenario, which must end with every byte right, every connection closed and no buffer lost.
inline outcome run_well(const std::string& yaml, const std::function<void(topology&)>& prepare = {}) {
    outcome found = simulate(parse_scenario("test.yaml", yaml), prepare);
    EXPECT_THAT(found.problems(), testing::IsEmpty()) << yaml;
    return found;
}

// One of the appliance's counters. It throws if there is none of that name.
inline uint64_t tcp_count(const outcome& found, std::string_view name) {
    for (const counter_sample& counter : found.appliance_counters) {
        if (counter.group == "tcp" && counter.name == name) {
            return counter.value;
        }
    }
    throw std::out_of_range(std::string(name));
}

// Counts how often a 32-bit number that only moves forward passes zero, in each flow that it is shown.
class wrap_counter {
public:
    void see(const emulated::frame& sent, uint32_t number) {
        if (sent.tcp->has(wire::tcp_flag::syn)) {
            newest_[sent.flow_hash()] = number;
        } else if (const auto flow = newest_.find(sent.flow_hash());
                   flow != newest_.end() && seq32{number}.after({flow->second})) {
            wraps_ += number < flow->second ? 1 : 0;
            flow->second = number;
        }
    }
    int wraps() const { return wraps_; }

private:
    std::unordered_map<uint32_t, uint32_t> newest_;
    int wraps_ = 0;
};

}  // namespace aceline::sim
