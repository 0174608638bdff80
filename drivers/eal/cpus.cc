#include "drivers/eal/cpus.h"

#include <fmt/format.h>
#include <pthread.h>
#include <rte_lcore.h>
#include <sched.h>
#include <sys/prctl.h>

#include <algorithm>
#include <memory>

#include "base/error.h"

namespace aceline::drivers {

std::vector<unsigned> allowed_cpus() {
    cpu_set_t set{};
    sched_getaffinity(0, sizeof set, &set);
    std::vector<unsigned> cpus;
    for (unsigned cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
        if (CPU_ISSET(cpu, &set)) {
            cpus.push_back(cpu);
        }
    }
    return cpus;
}

bool run_on(const std::vector<unsigned>& cpus) {
    cpu_set_t set{};
    for (const unsigned cpu : cpus) {
        CPU_SET(cpu, &set);
    }
    return sched_setaffinity(0, sizeof set, &set) == 0;
}

std::vector<unsigned> choose_worker_cpus(const std::vector<unsigned>& wanted) {
    const std::vector<unsigned> allowed = allowed_cpus();
    if (wanted.empty()) {
        return {allowed.back()};
    }
    // An isolated CPU is not among the allowed ones, so only trying tells.
    const auto refused = std::ranges::find_if_not(wanted, [](unsigned cpu) { return run_on({cpu}); });
    run_on(allowed);
    if (refused != wanted.end()) {
        throw input_error(fmt::format("dpdk.workers: CPU {} is absent, offline or outside our cpuset; use {}",
                                      *refused, fmt::join(allowed, ", ")));
    }
    return wanted;
}

std::vector<unsigned> control_cpus(const std::vector<unsigned>& workers) {
    std::vector<unsigned> left = allowed_cpus();
    std::erase_if(left, [&](unsigned cpu) { return std::ranges::count(workers, cpu) != 0; });
    return left.empty() ? allowed_cpus() : left;
}

void become_worker_thread(unsigned index, unsigned cpu) {
    // An lcore id gives the thread its own cache in each pool.
    if (!run_on({cpu}) || rte_thread_register() != 0) {
        throw std::runtime_error("cannot start a worker on CPU " + std::to_string(cpu));
    }
    // A worker has several threads in turn, and there are only so many ids.
    thread_local const std::shared_ptr<void> registration(nullptr, [](void*) { rte_thread_unregister(); });
    pthread_setname_np(pthread_self(), ("worker-" + std::to_string(index)).c_str());
    // Pacing and shaping need sleeps that end on time.
    prctl(PR_SET_TIMERSLACK, 1000UL);
}

}  // namespace aceline::drivers
