// All workers, as the control threads see them.
#pragma once

#include <chrono>
#include <memory>
#include <vector>

#include "control/mailbox.h"

namespace aceline::control {

class crew {
public:
    explicit crew(size_t workers) : mailboxes_(workers), pulses_(workers) {}

    size_t size() const { return mailboxes_.size(); }
    mailbox& operator[](size_t worker) { return mailboxes_[worker]; }

    // These wait for the job, and throw what it throws or that a worker does not answer. A job may still run
    // after that, so it must own what it uses.
    void run_on(size_t worker, mailbox::job work);
    void run_on_all(const std::function<void(size_t index, pipeline::worker&, instant)>& work);

    // The result of `question(index, worker)` on each worker.
    template <class Question>
    auto ask_all(Question question) {
        using answer = std::invoke_result_t<Question, size_t, pipeline::worker&>;
        const auto answers = std::make_shared<std::vector<answer>>(size());
        run_on_all([=](size_t index, pipeline::worker& worker, instant) {
            (*answers)[index] = question(index, worker);
        });
        return std::move(*answers);
    }

    // Never waits. Returns for how long the slowest worker has been silent. For one thread only.
    std::chrono::steady_clock::duration take_pulse();

private:
    struct pulse {
        std::future<void> answered;
        std::chrono::steady_clock::time_point asked;
    };

    std::vector<mailbox> mailboxes_;
    std::vector<pulse> pulses_;
    std::mutex posting_;
};

}  // namespace aceline::control
