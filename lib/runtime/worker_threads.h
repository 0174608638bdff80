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

class predecessor;

class worker_threads {
public:
    // Makes each worker on its own thread, so that its memory is local, and starts them together. Throws what
    // making one threw. With `former`, they take over its flows first. Both pointers may be null.
    worker_threads(const config::appliance& settings, platform& hardware, control::worker_set& mailboxes,
                   end_of_input* input, predecessor* former);
    ~worker_threads();

    // While the threads run, only worker::prepare() may be called.
    const pipeline::worker& worker(size_t index) const { return *workers_[index]; }
    pipeline::worker_group& group() const { return *group_; }
    // Whether the ports read files, so that nobody can answer what we send.
    bool reads_files() const { return input_ != nullptr; }
    // True once a worker has failed, or all input has been handled.
    bool wants_stop() const { return wants_stop_; }
    // Ends the polling, and waits for the threads. The flows stay as they are. Throws what a worker threw.
    void stop();

    // For an upgrade, after stop(): runs `work` for every worker at once, each on its CPU, and waits.
    void on_each(const std::function<void(pipeline::worker&)>& work);
    const real_clock& clock() const { return clock_; }
    void lock_state_file() const { state_.lock(); }

private:
    void make_group(const config::appliance& settings, const predecessor* former);
    void run(unsigned index);

    platform& hardware_;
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
