#include "drivers/ethdev/unmap_guard.h"

#include <rte_interrupts.h>
#include <rte_lcore.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <thread>

namespace aceline::drivers {
namespace {

struct alignas(64) lcore_bursts {
    std::atomic<uint64_t> phase = 0;  // odd during a burst
};
constinit std::array<lcore_bursts, RTE_MAX_LCORE> all_bursts;

[[maybe_unused]] void wait_for_bursts_begun() {
    for (lcore_bursts& bursts : all_bursts) {
        // A read-modify-write, so that a burst that it misses sees what the driver wrote before.
        const uint64_t seen = bursts.phase.fetch_add(0);
        while (seen % 2 != 0 && bursts.phase == seen) {
            std::this_thread::yield();
        }
    }
}

}  // namespace

unmap_guard::unmap_guard() : phase_(all_bursts.at(rte_lcore_id()).phase) {
    ++phase_;
}

}  // namespace aceline::drivers

// The sanitizers need their own.
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's names are reserved
extern "C" int munmap(void* start, size_t length) noexcept {
    if (rte_thread_is_intr() != 0) {
        aceline::drivers::wait_for_bursts_begun();
    }
    return static_cast<int>(syscall(SYS_munmap, start, length));
}
#endif
