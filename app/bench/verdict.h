// Whether the target and the path gave back the marks that were sent, and if not, why.
#pragma once

#include "app/bench/totals.h"

namespace aceline::bench {

// Over the whole run, from the first SYN to the last FIN.
struct feedback_quality {
    ecn::mode mode = ecn::mode::off;  // of most connections; the lesser, if both sides send
    bool has_option = false;          // on every connection, so that bytes are reported too
    bool counts_ect1 = false;         // the marks were ECT(1), which are reported only as bytes
    uint64_t marks_sent = 0;
    uint64_t marks_due = 0;  // known to have arrived
    uint64_t marks_reported = 0;
    uint64_t marks_received = 0;  // that we made on their way in
    uint64_t bytes_sent = 0;
    uint64_t bytes_due = 0;
    uint64_t bytes_reported = 0;
    uint64_t retransmissions = 0;
    double acks_per_segment = 0;
    aqm::delay_histogram report_delay;

    // Only AccECN can tell: the counts are in packets for CE, and in bytes for ECT(1).
    uint64_t lost() const;
    uint64_t invented() const;
};

// The names are those of `analyze`, where it has one.
struct fault {
    std::string_view name;
    bool fails = true;  // otherwise healthy hosts on a healthy path could have caused it
    std::string message;
};

// From the totals after every connection has closed.
feedback_quality feedback_of(const settings& config, const run_totals& last);
std::vector<fault> faults_of(const settings& config, const run_totals& last);

}  // namespace aceline::bench
