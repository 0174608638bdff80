#pragma once

#include <string_view>
#include <vector>

#include "aqm/delay_histogram.h"
#include "base/counters.h"

namespace aceline::aqm {

#define ACELINE_QUEUE_COUNTERS(X)                                                \
    X(sent_packets, "Frames that left the queue")                                \
    X(sent_bytes, "Bytes that left the queue, without framing overhead")         \
    X(ce_marks, "Packets marked CE")                                             \
    X(ce_marked_bytes, "Bytes of the frames marked CE")                          \
    X(sce_marks, "Packets marked SCE")                                           \
    X(dscp_bleached, "SCE DSCPs cleared at the boundary")                        \
    X(drop_congestion, "Packets dropped as a congestion signal, in place of CE") \
    X(drop_overload, "Packets dropped because marks did not slow their senders") \
    X(drop_queue_full, "Frames dropped at the queue's limit")                    \
    X(drop_ack_filtered, "Pure ACKs dropped because a later one says all they do")
ACELINE_DEFINE_COUNTERS(queue_counter, ACELINE_QUEUE_COUNTERS)

// One class of traffic, over all flows and subscribers.
struct queue_report {
    std::string_view name;  // "classic", and "l4s" or "sce" on a port with that signal
    std::vector<counter_sample> counters;
    delay_histogram delay;  // from enqueue to dequeue, of the frames sent

    // Throws if there is no such counter.
    uint64_t value(std::string_view counter) const;
};

// Workers with equal settings report the same names in the same order. The group of every counter is "aqm".
struct egress_report {
    // The sums over `queues`; the gauges backlog_packets and backlog_bytes; and three times:
    //   link_busy_ns    what the frames sent took at the port's rate; its slope is the link use
    //   shaper_wait_ns  for which frames waited for a rate of ours
    //   port_wait_ns    for which frames were due and not collected: the NIC or the CPU is the bottleneck
    std::vector<counter_sample> counters;
    std::vector<queue_report> queues;

    // Throws if there is no such counter.
    uint64_t value(std::string_view counter) const;
    // Over all queues.
    delay_histogram delay() const;
    // Adds another worker's report on the same port.
    egress_report& operator+=(const egress_report& more);
};

}  // namespace aceline::aqm
