#include "control/worker_set.h"

#include <stdexcept>
#include <string>

namespace aceline::control {
namespace {

constexpr auto worker_timeout = 8s;  // less than Prometheus waits for a scrape

void wait_for_worker(size_t worker, std::future<void>& done) {
    if (done.wait_for(worker_timeout) != std::future_status::ready) {
        throw std::runtime_error("worker " + std::to_string(worker) + " does not answer");
    }
    done.get();
}

}  // namespace

void worker_set::run_on(size_t worker, mailbox::job work) {
    std::future<void> done = mailboxes_[worker].post(std::move(work));
    wait_for_worker(worker, done);
}

void worker_set::run_on_all(const std::function<void(size_t, pipeline::worker&, instant)>& work) {
    std::vector<std::future<void>> done(size());
    // The same order on every worker: statistics never mix reports from before and after a reload.
    std::unique_lock lock(posting_);
    for (size_t index = 0; index < size(); ++index) {
        done[index] = mailboxes_[index].post(std::bind_front(work, index));
    }
    lock.unlock();
    for (size_t index = 0; index < size(); ++index) {
        wait_for_worker(index, done[index]);
    }
}

std::chrono::steady_clock::duration worker_set::check_heartbeats() {
    const auto now = std::chrono::steady_clock::now();
    std::chrono::steady_clock::duration longest{};
    for (size_t index = 0; index < size(); ++index) {
        heartbeat& last = heartbeats_[index];
        if (!last.answered.valid() || last.answered.wait_for(0s) == std::future_status::ready) {
            last = {mailboxes_[index].post([](pipeline::worker&, instant) {}), now};
        }
        longest = std::max(longest, now - last.asked);
    }
    return longest;
}

}  // namespace aceline::control
