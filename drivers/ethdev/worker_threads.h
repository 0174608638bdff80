// The workers of a real appliance, each on a thread pinned to its CPU.
#pragma once

#include <atomic>
#include <functional>
#include <future>
#include <memory>
#include <vector>

#include "drivers/ethdev/clock.h"
#include "drivers/ethdev/hardware.h"
#include "drivers/ethdev/state_file.h"
#include "pipeline/worker.h"

namespace aceline::drivers {

// Pins the calling thread and registers it with EAL. Throws on failure.
void become_worker_thread(unsigned index, unsigned cpu);

// One worker, as its own thread sees it.
class worker_loop {
public:
    worker_loop(unsigned index, pipeline::worker& worker, bool sleep_when_idle, const std::atomic<bool>& stop)
        : index_(index), worker_(worker), sleep_when_idle_(sleep_when_idle), stop_(stop) {}

    unsigned index() const { return index_; }
    pipeline::worker& worker() const { return worker_; }

    // Polls until the threads are told to stop, and calls after_poll(now, handled) after each poll.
    template <class AfterPoll>
    void run(AfterPoll after_poll) {
        while (!stop_.load(std::memory_order_relaxed)) {
            const instant now = read_clock();
            after_poll(now, poll(now));
            rest(now);
        }
    }
    // Resets every flow, and polls until the resets and what else is queued have left.
    void close_down();

private:
    size_t poll(instant now) {
        const size_t handled = worker_.poll(now);
        last_busy_ = handled != 0 ? now : last_busy_;
        return handled;
    }
    void rest(instant now) {
        if (sleep_when_idle_ && now != last_busy_) {
            sleep(now);
        }
    }
    void sleep(instant now) const;

    unsigned index_;
    pipeline::worker& worker_;
    bool sleep_when_idle_;
    const std::atomic<bool>& stop_;
    instant last_busy_{};
};

class worker_threads {
public:
    // Makes each worker on its thread, so that its memory is local, and then runs `body` there. Returns once
    // all are made; throws what making one threw.
    worker_threads(const config::appliance& settings, hardware& machine,
                   const std::function<void(worker_loop&)>& body);
    ~worker_threads();

    // True once stop() was called or a body has thrown.
    bool stopping() const { return stop_; }
    // Ends every worker_loop::run and waits for the bodies. Throws what a body threw.
    void stop();

private:
    std::atomic<bool> stop_ = false;
    state_file state_;
    std::shared_ptr<pipeline::worker_group> group_;
    std::vector<std::unique_ptr<pipeline::worker>> workers_;
    std::vector<std::future<void>> threads_;
};

}  // namespace aceline::drivers
