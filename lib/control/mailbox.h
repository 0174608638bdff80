// The only way from the control threads to a worker: short jobs, which it runs between two polls.
#pragma once

#include <atomic>
#include <deque>
#include <functional>
#include <future>
#include <mutex>

#include "base/time.h"

namespace aceline::pipeline {
class worker;
}

namespace aceline::control {

// The time that a worker has spent on jobs, and so away from its ports.
struct job_times {
    static constexpr duration limit = 1ms;

    duration total{};
    duration longest{};
    duration longest_on_cpu{};  // without the time for which the kernel ran something else
    uint64_t over_limit = 0;
};

struct worker_load {
    uint64_t polls = 0;
    duration busy{};  // spent in polls that had work
    duration total{};
    job_times jobs;
};

class mailbox {
public:
    using job = std::function<void(pipeline::worker&, instant)>;

    // The worker's thread calls this after each poll, with that poll's time and result. An idle worker may
    // sleep in between, for some milliseconds at most.
    void after_poll(pipeline::worker& worker, instant now, size_t handled) {
        const duration elapsed = load_.polls++ == 0 ? duration{} : now - last_poll_;
        load_.total += elapsed;
        load_.busy += was_busy_ ? elapsed : duration{};
        last_poll_ = now;
        was_busy_ = handled != 0;
        if (has_jobs_.load(std::memory_order_relaxed)) [[unlikely]] {
            run_next(worker, now);
        }
    }
    // For a job to read.
    const worker_load& load() const { return load_; }

    // From any thread. Jobs run in order. One may run after its caller has given up, so it owns its data.
    std::future<void> post(job work);

private:
    void run_next(pipeline::worker& worker, instant now);

    alignas(64) worker_load load_;
    instant last_poll_{};
    bool was_busy_ = false;
    alignas(64) std::atomic<bool> has_jobs_ = false;
    std::mutex mutex_;
    std::deque<std::packaged_task<void(pipeline::worker&, instant)>> jobs_;
};

}  // namespace aceline::control
