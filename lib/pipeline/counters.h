#pragma once

#include "base/counters.h"
#include "offload/counters.h"
#include "wire/parse_status.h"

namespace aceline::pipeline {

#define ACELINE_PIPELINE_COUNTERS(X)                                                                     \
    X(bridged, "Frames passed from one inline port to the other")                                        \
    X(control_frames, "Control frames of PPPoE and MPLS that passed ahead of the queue")                 \
    X(control_frames_queued, "Control frames beyond their share of the rate, which waited in the queue") \
    X(bridged_other_channel,                                                                             \
      "Segments with a split flow's addresses and ports, but of another session or LSP")                 \
    X(handed_over, "Frames passed to the worker that owns their flow")                                   \
    X(drop_handover_full, "Frames for a worker whose hand-over ring was full")                           \
    X(drop_other_host, "Frames for a MAC address that is not the port's")                                \
    X(drop_other_address, "TCP for an IP address that is not ours")                                      \
    X(reassembled, "TCP segments put together from IP fragments")                                        \
    X(drop_tcp_fragment, "IP fragments of TCP that were repeated, inconsistent or never completed")      \
    X(drop_long_chain, "Segments spread over more buffers than any NIC uses")                            \
    X(drop_icmp_unmatched, "ICMP errors about a segment that no connection has in flight")               \
    X(drop_syn_pool_low, "SYNs dropped while few buffers were free")                                     \
    X(bridged_pool_low, "SYNs bridged without being split while few buffers were free")                  \
    X(drop_data_pool_low, "Data dropped to keep the last free buffers for ARP, NDP and ACKs")
ACELINE_DEFINE_COUNTERS(counter, ACELINE_PIPELINE_COUNTERS)

#define ACELINE_PORT_COUNTERS(X)                                                                \
    X(rx_packets, "Frames received; one that the NIC merged counts once")                       \
    X(rx_bytes, "Bytes of the frames received")                                                 \
    X(tx_packets, "Frames that the NIC took; a super-segment counts once")                      \
    X(tx_bytes, "Bytes of the frames that the NIC took")                                        \
    X(tx_ring_full, "Bursts that the NIC did not take whole: the bottleneck is not our shaper") \
    X(drop_tx_backlog_full, "Frames for which no room was left while the NIC took none")        \
    X(drop_too_big, "Bridged frames larger than the MTU of the port they were to leave by")
ACELINE_DEFINE_COUNTERS(port_counter, ACELINE_PORT_COUNTERS)

// What the stages of one worker count together.
struct stage_counters {
    counters<counter> pipeline;
    counters<offload::counter> offload;
    counters<wire::parse_status> malformed;
};

}  // namespace aceline::pipeline
