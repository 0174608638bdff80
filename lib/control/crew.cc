#include "control/crew.h"

#include <stdexcept>
#include <string>

namespace aceline::control {
namespace {

constexpr auto worker_patience = 8s;  // less than Prometheus waits for a scrape

void wait_for_worker(size_t worker, std::future<void>& done) {
    if (done.wait_for(worker_patience) != std::future_status::ready) {
        throw std::runtime_error("worker " + std::to_string(worker) + " does not answer");
    }
    done.get();
}

}  // namespace

void crew::run_on(size_t worker, mailbox::job work) {
    std::future<void> done = mailboxes_[worker].post(std::move(work));
    wait_for_worker(worker, done);
}

void crew::run_on_all(const std::function<void(size_t, pipeline::worker&, instant)>& work) {
    std::vector<std::future<void>> done(size());
    // The same order on every worker: a snapshot never mixes those before a reload with those after.
    std::unique_lock lock(posting_);
    for (size_t index = 0; index < size(); ++index) {
        done[index] = mailboxes_[index].post(std::bind_front(work, index));
    }
    lock.unlock();
    for (size_t index = 0; index < size(); ++index) {
        wait_for_worker(index, done[index]);
    }
}

std::chrono::steady_clock::duration crew::take_pulse() {
    const auto now = std::chrono::steady_clock::now();
    std::chrono::steady_clock::duration longest{};
    for (size_t index = 0; index < size(); ++index) {
        pulse& last = pulses_[index];
        if (!last.answered.valid() || last.answered.wait_for(0s) == std::future_status::ready) {
            last = {mailboxes_[index].post([](pipeline::worker&, instant) {}), now};
        }
        longest = std::max(longest, now - last.asked);
    }
    return longest;
}

}  // namespace aceline::control
