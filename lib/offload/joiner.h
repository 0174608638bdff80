// TSO behind an AQM, which must see wire segments: those that it marked alike are joined again.
#pragma once

#include <span>

#include "offload/capabilities.h"
#include "offload/counters.h"

struct rte_mbuf;

namespace aceline::offload {

// Joins neighbours from segmenter::wire_segments that the NIC will cut into the very same frames, and returns
// how many frames are left. Every other frame must have a tso_segsz of 0.
size_t join_for_tso(std::span<rte_mbuf*> frames, const capabilities& port, counters<counter>& counts);

}  // namespace aceline::offload
