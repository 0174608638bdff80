#pragma once

#include <atomic>
#include <functional>
#include <future>

#include "app/bench/task.h"

namespace aceline::bench {

// A pinned thread that polls some tasks, and between polls does what the main thread asks.
class core {
public:
    using make_tasks = std::function<std::vector<std::unique_ptr<task>>()>;

    // The tasks are made and destroyed on the thread. Throws what making them threw.
    core(unsigned cpu, bool yield_when_idle, const make_tasks& make);
    ~core();

    // Both wait for the thread, and throw if it has failed.
    void add_to(run_totals& totals, bool last);
    void close_connections();

private:
    struct timed_task {
        std::unique_ptr<task> part;
        busy_time spent;
    };
    struct task_list {
        size_t poll(instant now);
        static instant next_deadline() { return never; }

        std::vector<timed_task> all;
    };
    using request = std::packaged_task<void(task_list&)>;

    void loop(task_list& tasks, bool yield_when_idle);
    void ask(request job);

    std::atomic<request*> request_ = nullptr;
    std::atomic<bool> quit_ = false;
    std::future<void> thread_;
};

}  // namespace aceline::bench
