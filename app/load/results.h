#pragma once

#include <map>
#include <string>
#include <vector>

#include "aqm/delay_histogram.h"
#include "tcp/application.h"
#include "tcp/leg_report.h"

namespace aceline::load {

// Sums over connections.
struct leg_totals {
    ecn::mark_counts received;
    ecn::mark_counts reported;
    uint64_t retransmissions = 0;
    uint64_t reported_not_ect_bytes = 0;
    std::array<uint64_t, 4> by_mode{};  // connections
    std::map<std::string_view, uint64_t> fallbacks;

    leg_totals& operator+=(const leg_totals& more);
    void add(const tcp::leg_report& leg);
    uint64_t connections() const { return by_mode[0] + by_mode[1] + by_mode[2] + by_mode[3]; }
    uint64_t took(std::string_view fallback) const {
        return fallbacks.contains(fallback) ? fallbacks.at(fallback) : 0;
    }
};

// What one client or server has done so far.
struct results {
    static constexpr size_t most_kept = 256;

    uint64_t opened = 0;
    uint64_t established = 0;
    uint64_t completed = 0;  // closed with two FINs, having received all that was due and nothing wrong
    uint64_t truncated = 0;  // ended by a FIN before all that was due
    uint64_t corrupted = 0;  // got a wrong byte, or more than was due
    std::map<tcp::close_reason, uint64_t> broken;  // closed in any other way than with two FINs
    uint64_t bytes_written = 0;
    uint64_t bytes_sent = 0;  // at least once
    uint64_t bytes_received = 0;
    uint64_t exchanges = 0;

    // Clients only. A transfer lasts from the SYN to the last byte of the response, or to the server's FIN if
    // there is no response.
    aqm::delay_histogram connect_time;
    aqm::delay_histogram exchange_time;
    aqm::delay_histogram transfer_time;
    uint64_t transfers = 0;
    duration transfer_time_sum{};
    duration longest_transfer{};

    leg_totals closed_totals;
    std::vector<tcp::leg_report> closed;  // the first `most_kept`, as they ended

    results& operator+=(const results& more);
    duration mean_transfer() const { return transfer_time_sum / std::max<duration::rep>(transfers, 1); }
    uint64_t failed() const;
    // In words, one for each kind.
    std::vector<std::string> failures() const;
};

}  // namespace aceline::load
