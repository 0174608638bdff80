// What a benchmark found.
#pragma once

#include <functional>

#include "app/bench/verdict.h"
#include "app/report/page.h"

namespace aceline::bench {

// All are for a second.
struct rates {
    double payload_bits = 0;  // see run_totals::bytes_delivered
    double packets = 0;       // frames that the generator sent
    double segments = 0;      // frames with payload that it received
    double connections = 0;   // established
    double exchanges = 0;
    double marks = 0;      // that the generator sent
    double line_bits = 0;  // in the fullest direction of a port, with Ethernet's overhead
};

struct flow_sample {
    double payload_bits = 0;
    duration rtt{};  // as its sender has smoothed it
    duration exchange_p50{};
};

struct sample {
    duration at{};  // since the measurement began; negative before that
    bench::rates rates;
    uint64_t open = 0;
    duration exchange_p50{};
    duration exchange_p99{};
    std::vector<flow_sample> flows;
    std::map<std::string, duration> queue_delays;  // means
};

// One flow of rrul.
struct flow_findings {
    std::string name;
    std::string_view congestion;
    double payload_bits = 0;
    duration rtt{};         // the mean of its samples
    uint64_t ce_marks = 0;  // reported to its sender
    uint64_t retransmissions = 0;
    aqm::delay_histogram exchange_time;

    std::string label() const { return name + ' ' + std::string(congestion); }
};

// Of a target in this process.
struct target_cost {
    double busy_share = 0;          // the mean of its workers
    double cycles_per_segment = 0;  // all of its work, ACKs included, over the segments that came through
    double cycles_per_frame = 0;    // over the frames that it was sent
    double frames_per_poll = 0;     // likewise, in a poll that moved any
    rates per_busy_second;
    uint64_t flows = 0;
    double bytes_per_flow = 0;  // of its flow objects and queues, without its tables
};

struct findings {
    bench::settings settings;
    duration length{};
    bench::rates rates;
    aqm::delay_histogram connect_time;
    aqm::delay_histogram exchange_time;
    feedback_quality feedback;
    double generator_busy_share = 0;  // of its busiest core
    std::optional<target_cost> target;
    uint64_t connections_established = 0;
    uint64_t connections_failed = 0;
    std::map<std::string, uint64_t> counters;
    std::vector<sample> samples;
    std::vector<flow_findings> flows;
    std::map<std::string, queue_totals> queues;
    std::vector<fault> faults;
    std::vector<std::string> problems;
    std::vector<std::string> notes;  // what is worth knowing, and no failure

    bool generator_was_the_limit() const { return generator_busy_share > 0.9; }
    // Of an open loop.
    double delivered_share() const {
        return rates.payload_bits / static_cast<double>(settings.offered.bits_per_second);
    }
    bool kept_up() const { return delivered_share() >= 0.99; }
};

// Takes over the ports and CPUs. `on_sample` is called a few times a second, and ends the run early with
// false. Throws, with the reason, if the target stays silent.
findings run(const settings& config, const std::function<bool(const sample&)>& on_sample);

sample sample_between(const run_totals& earlier, const run_totals& later);
// From the totals at both ends of the measurement, and the one after every connection closed.
findings evaluate(const settings& config, const run_totals& begin, const run_totals& end,
                  const run_totals& last, std::vector<sample> samples, double tsc_hz);

// Rows of a name and a value in words.
using summary = report::facts;
std::string title_of(const findings& found);
summary summary_of(const findings& found);
// Of the flows and of the queues, if there are any.
std::vector<report::table> tables_of(const findings& found);
// The devices, the profile and the marking pattern.
report::facts setup_of(const settings& config);

std::string to_text(const findings& found);
std::string to_json(const findings& found, const report::facts& setup = {}, bool with_samples = false);
std::string to_html(const findings& found, const report::facts& setup);

}  // namespace aceline::bench
