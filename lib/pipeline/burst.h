#pragma once

#include <span>

struct rte_mbuf;

namespace aceline::pipeline {

// The most frames that a stage handles in one go.
inline constexpr size_t burst_size = 64;

using frame_span = std::span<rte_mbuf*>;

}  // namespace aceline::pipeline
