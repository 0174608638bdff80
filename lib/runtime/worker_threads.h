// The workers of a real appliance, each on a thread pinned to its CPU.
#pragma once

#include <atomic>
#include <future>
#include <memory>
#include <vector>

#include "control/worker_set.h"
#include "pipeline/worker.h"
#include "runtime/clock.h"
#include "runtime/end_of_input.h"
#include "runtime/platform.h"
#include "runtime/state_file.h"

namespace aceline::runtime {

class worker_threads {
public:
    // Makes each worker on its own thread, so that its memory is local, and starts them together. Throws what
    // making one threw. `input` may be null.
    worker_threads(const config::appliance& settings, platform& hardware, control::worker_set& mailboxes,
                   end_of_input* input);
    ~worker_threads();

    // True once a worker has failed, or all input has been handled.
    bool wants_stop() const { return wants_stop_; }
    // Has the workers reset their flows, and waits for the threads. Throws what a worker threw.
    void stop();

private:
    void run(unsigned index);

    control::worker_set& mailboxes_;
    end_of_input* input_;
    const real_clock clock_;
    std::atomic<bool> stop_ = false;
    std::atomic<bool> wants_stop_ = false;
    state_file state_;
    std::shared_ptr<pipeline::worker_group> group_;
    std::vector<std::unique_ptr<pipeline::worker>> workers_;
    std::vector<std::future<void>> threads_;
};

}  // namespace aceline::runtime
