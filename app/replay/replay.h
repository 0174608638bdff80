// Runs the production worker on capture files, on their own clock.
#pragma once

#include <string>
#include <vector>

#include "base/counters.h"
#include "pipeline/worker.h"

namespace aceline::replay {

struct replay_port {
    std::string input;      // empty: the port receives nothing
    std::string output;     // empty: what it sends is only counted
    std::string both_ways;  // for what it receives and what it sends
    std::string stored;     // what it is expected to send
    std::optional<wire::mac_address> mac;
};

struct replay_options {
    std::vector<replay_port> ports;  // as in the settings
    uint64_t seed = 1;
    duration linger = 10min;  // the longest that timers may run after the last input
};

struct replay_port_result {
    std::vector<counter_sample> counters;
    std::optional<std::string> difference;  // from the stored output
};

struct replay_result {
    duration elapsed{};  // on the captures' clock
    std::vector<replay_port_result> ports;
    pipeline::worker_report worker;
    std::vector<service::flow_report> flows;  // in the order that they closed, then those still open
    std::vector<std::string> warnings;        // signs that the input is not what was meant
};

// Starts EAL, without devices. Throws input_error if a file cannot be read or created.
replay_result run(const pipeline::settings& config, const replay_options& options);

}  // namespace aceline::replay
