// The running totals of a benchmark at one moment.
#pragma once

#include "app/bench/meter.h"
#include "app/load/results.h"
#include "pipeline/worker.h"

namespace aceline::bench {

// The polls that had work, and the TSC cycles that they took.
struct effort {
    uint64_t busy_cycles = 0;
    uint64_t busy_polls = 0;
};

struct side_tally {
    load::results results;
    uint64_t open = 0;
    load::leg_totals legs;  // in the last tally only, since it takes a walk over every connection
    std::array<uint64_t, meter_counter_descriptions.size()> metered{};
    aqm::delay_histogram report_delay;

    uint64_t operator[](meter_counter id) const { return metered[static_cast<size_t>(id)]; }
    side_tally& operator+=(const side_tally& more) {
        results += more.results;
        open += more.open;
        legs += more.legs;
        report_delay += more.report_delay;
        for (size_t i = 0; i < metered.size(); ++i) {
            metered[i] += more.metered[i];
        }
        return *this;
    }
};

struct tally {
    instant at;
    bool has_client = true;
    bool has_server = true;
    side_tally client;
    side_tally server;
    std::vector<effort> generators;  // one for each core
    effort target;                   // only of one in this process
    uint64_t target_flows = 0;
    uint64_t target_flow_bytes = 0;
    // In the last tally only: the stacks' counters that are not zero, as "client.tcp.timeouts".
    std::map<std::string, uint64_t> counters;

    void add_counters(std::string_view stack, const pipeline::worker& worker) {
        const auto add = [&](const std::vector<counter_sample>& samples) {
            for (const counter_sample& each : samples) {
                if (each.value != 0) {
                    counters
                        [std::string(stack).append(".").append(each.group).append(".").append(each.name)] +=
                        each.value;
                }
            }
        };
        const pipeline::worker_report report = worker.report();
        add(report.counters);
        for (const pipeline::port_report& port : report.ports) {
            add(port.counters);
        }
    }

    uint64_t operator[](meter_counter id) const { return client[id] + server[id]; }
    // Payload that arrived in order. For a side that is not ours, what ours has written stands in.
    uint64_t bytes_delivered() const {
        const uint64_t up = has_server ? server.results.bytes_received : client.results.bytes_written;
        return up + (has_client ? client.results.bytes_received : server.results.bytes_written);
    }
};

}  // namespace aceline::bench
