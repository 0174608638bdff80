// The running totals of a benchmark at one moment.
#pragma once

#include <map>

#include "app/bench/meter.h"
#include "app/load/generator.h"
#include "base/counter_sums.h"
#include "pipeline/worker.h"

namespace aceline::bench {

// The polls that had work, and the TSC cycles that they took.
struct busy_time {
    uint64_t busy_cycles = 0;
    uint64_t busy_polls = 0;
};

struct side_totals {
    load::results results;
    uint64_t open = 0;
    load::leg_totals legs;  // in the last totals only, since it takes a walk over every connection
    std::array<uint64_t, meter_counter_descriptions.size()> metered{};
    ledger_totals ledger;

    uint64_t operator[](meter_counter id) const { return metered[static_cast<size_t>(id)]; }
    side_totals& operator+=(const side_totals& more) {
        results += more.results;
        open += more.open;
        legs += more.legs;
        ledger += more.ledger;
        for (size_t i = 0; i < metered.size(); ++i) {
            metered[i] += more.metered[i];
        }
        return *this;
    }
};

// Of one flow, and of all that passes its port.
inline side_totals totals_of(const load::party& party, const meter& port, bool last) {
    side_totals counted{
        party.results(), party.open_count(), last ? party.totals() : load::leg_totals{}, {}, port.books()};
    for (size_t i = 0; i < counted.metered.size(); ++i) {
        counted.metered[i] = port.counts()[static_cast<meter_counter>(i)];
    }
    return counted;
}

// One flow of rrul.
struct flow_totals {
    uint64_t bytes_delivered = 0;
    aqm::delay_histogram exchange_time;
    tcp::leg_report sender;  // empty unless that end is ours, and open
};

// One class of traffic on one port of a target in this process.
struct queue_totals {
    uint64_t ce_marks = 0;
    uint64_t sce_marks = 0;
    uint64_t drops = 0;
    aqm::delay_histogram delay;
};

struct run_totals {
    instant at;
    bool has_client = true;
    bool has_server = true;
    side_totals client;
    side_totals server;
    std::vector<flow_totals> flows;
    std::map<std::string, queue_totals> queues;  // by names like "lan l4s"
    std::vector<busy_time> generators;           // one for each core
    busy_time target;                            // of all the workers of one in this process
    uint64_t target_flows = 0;
    uint64_t target_flow_bytes = 0;
    // In the last totals only: the counters of each stack, by its name.
    std::map<std::string, std::vector<counter_sample>> counters;

    void add_counters(const std::string& stack, const pipeline::worker& worker) {
        const pipeline::worker_report report = worker.report();
        add_samples(counters[stack], report.counters);
        for (const pipeline::port_report& port : report.ports) {
            add_samples(counters[stack], port.counters);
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
