// When its peer leaves, memif marks the port down and unmaps the rings at once, on DPDK's interrupt thread,
// which kills a worker that is in the middle of a burst. The driver has no hook for this, so our own munmap()
// makes that thread wait for the bursts that have begun. Later ones see that the port is down.
#pragma once

#include <atomic>
#include <cstdint>

namespace aceline::drivers {

// Held by a worker for one call into such a driver.
class unmap_guard {
public:
    unmap_guard();
    ~unmap_guard() { phase_.store(phase_.load(std::memory_order_relaxed) + 1, std::memory_order_release); }
    unmap_guard(const unmap_guard&) = delete;
    unmap_guard& operator=(const unmap_guard&) = delete;

private:
    std::atomic<uint64_t>& phase_;
};

}  // namespace aceline::drivers
