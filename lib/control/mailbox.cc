#include "control/mailbox.h"

#include <algorithm>
#include <ctime>

namespace aceline::control {
namespace {

duration time_on(clockid_t clock) {
    timespec time{};
    clock_gettime(clock, &time);
    return std::chrono::seconds(time.tv_sec) + duration(time.tv_nsec);
}

}  // namespace

std::future<void> mailbox::post(job work) {
    const std::lock_guard lock(mutex_);
    std::future<void> done = jobs_.emplace_back(std::move(work)).get_future();
    has_jobs_.store(true, std::memory_order_relaxed);
    return done;
}

void mailbox::run_next(pipeline::worker& worker, instant now) {
    // A worker never waits for a control thread: the job is still there after the next poll.
    std::unique_lock lock(mutex_, std::try_to_lock);
    if (!lock) {
        return;
    }
    const duration began = time_on(CLOCK_MONOTONIC);
    const duration began_on_cpu = time_on(CLOCK_THREAD_CPUTIME_ID);
    {
        auto next = std::move(jobs_.front());
        jobs_.pop_front();
        has_jobs_.store(!jobs_.empty(), std::memory_order_relaxed);
        lock.unlock();
        next(worker, now);
    }
    job_times& times = load_.jobs;
    times.longest_on_cpu = std::max(times.longest_on_cpu, time_on(CLOCK_THREAD_CPUTIME_ID) - began_on_cpu);
    const duration taken = time_on(CLOCK_MONOTONIC) - began;
    times.total += taken;
    times.longest = std::max(times.longest, taken);
    times.over_limit += taken > job_times::limit ? 1 : 0;
}

}  // namespace aceline::control
