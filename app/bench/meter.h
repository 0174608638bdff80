#pragma once

#include <vector>

#include "app/bench/ledger.h"
#include "app/bench/settings.h"
#include "base/counters.h"
#include "drivers/emulated/marker.h"
#include "pipeline/port.h"

namespace aceline::bench {

#define ACELINE_METER_COUNTERS(X)                                  \
    X(frames_sent, "Frames given to the port")                     \
    X(wire_bytes_sent, "What they take of an Ethernet line")       \
    X(tcp_sent, "Those that are TCP")                              \
    X(segments_sent, "Those that carry TCP payload")               \
    X(frames_received, "Frames taken from the port")               \
    X(wire_bytes_received, "What they took of an Ethernet line")   \
    X(segments_received, "Those that carry TCP payload")           \
    X(acks_received, "Those that are pure ACKs")                   \
    X(marks_sent, "Segments that were marked on their way out")    \
    X(marked_bytes_sent, "Their payload")                          \
    X(not_ect_bytes_sent, "Payload that left as Not-ECT")          \
    X(ect1_bytes_sent, "Payload that left as ECT(1)")              \
    X(ect0_bytes_sent, "Payload that left as ECT(0)")              \
    X(marks_received, "Segments that were marked on their way in") \
    X(drop_ack_loss, "Pure ACKs that were dropped on their way in")
ACELINE_DEFINE_COUNTERS(meter_counter, ACELINE_METER_COUNTERS)

// Sits between a generator and its port: counts frames, marks data, loses ACKs, and keeps the ledger.
class meter final : public pipeline::port_queue {
public:
    meter(pipeline::port_queue& port, const settings& config, uint64_t seed);
    ~meter() override;

    // Before each poll.
    void set_time(instant now);
    size_t receive(std::span<rte_mbuf*> frames) override;
    size_t transmit(std::span<rte_mbuf*> frames) override;

    const counters<meter_counter>& counts() const { return counts_; }
    const ledger_totals& books() const { return ledger_.totals(); }

private:
    struct segment;

    bool mark(segment& data, emulated::marker& pattern);
    void inspect_sent(rte_mbuf& frame);
    bool inspect_received(rte_mbuf& frame);
    void flush();

    pipeline::port_queue& port_;
    emulated::marking marking_;
    bool marks_incoming_;
    double ack_loss_;
    random_source random_;
    emulated::marker outgoing_marker_;
    emulated::marker incoming_marker_;
    instant now_;
    std::vector<rte_mbuf*> unsent_;  // already counted and marked, so they must not be offered to us again
    counters<meter_counter> counts_;
    bool keeps_ledger_;
    ledger ledger_;
};

}  // namespace aceline::bench
