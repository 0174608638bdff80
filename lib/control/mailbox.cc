#include "control/mailbox.h"

namespace aceline::control {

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
    auto next = std::move(jobs_.front());
    jobs_.pop_front();
    has_jobs_.store(!jobs_.empty(), std::memory_order_relaxed);
    lock.unlock();
    next(worker, now);
}

}  // namespace aceline::control
