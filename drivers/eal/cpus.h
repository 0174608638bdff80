#pragma once

#include <vector>

namespace aceline::drivers {

// The CPUs on which this thread may run, in ascending order.
std::vector<unsigned> allowed_cpus();
// Moves this thread, and those that it starts from now on. False if the kernel refuses.
bool run_on(const std::vector<unsigned>& cpus);

// The CPU of each worker: `wanted`, or the last allowed one if that is empty. Throws input_error for a CPU
// that cannot be had.
std::vector<unsigned> choose_worker_cpus(const std::vector<unsigned>& wanted);
// Where every other thread belongs: away from the workers, if any CPU is left.
std::vector<unsigned> control_cpus(const std::vector<unsigned>& workers);

// Pins the calling thread and registers it with EAL. Throws on failure.
void become_worker_thread(unsigned index, unsigned cpu);

}  // namespace aceline::drivers
