// All workers, as the control threads see them.
#pragma once

#include <chrono>
#include <memory>
#include <vector>

#include "control/mailbox.h"

namespace aceline::control {

class worker_set {
public:
    explicit worker_set(size_t workers) : mailboxes_(workers), heartbeats_(workers) {}

    size_t size() const { return mailboxes_.size(); }
    mailbox& operator[](size_t worker) { return mailboxes_[worker]; }

    // These wait for the job. They throw what the job throws, or runtime_error if a worker does not answer in
    // time. The job may still run after such a timeout, so it must own the data that it uses.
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

    // Posts an empty job to each worker, and returns the age of the oldest one that has not run yet. It does
    // not wait. Only one thread may call it.
    std::chrono::steady_clock::duration check_heartbeats();

private:
    struct heartbeat {
        std::future<void> answered;
        std::chrono::steady_clock::time_point asked;
    };

    std::vector<mailbox> mailboxes_;
    std::vector<heartbeat> heartbeats_;
    std::mutex posting_;
};

}  // namespace aceline::control
