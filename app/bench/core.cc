#include "app/bench/core.h"

#include <rte_cycles.h>

#include "drivers/eal/cpus.h"
#include "runtime/clock.h"
#include "runtime/poll_loop.h"

namespace aceline::bench {

core::core(unsigned cpu, bool yield_when_idle, const make_tasks& make) {
    std::promise<void> made;
    std::future<void> ready = made.get_future();
    thread_ =
        std::async(std::launch::async, [this, cpu, yield_when_idle, &make, made = std::move(made)]() mutable {
            task_list tasks;
            try {
                drivers::become_worker_thread(cpu, cpu);
                for (std::unique_ptr<task>& part : make()) {
                    tasks.all.push_back({std::move(part), {}});
                }
                made.set_value();
            } catch (...) {
                made.set_exception(std::current_exception());
                return;
            }
            loop(tasks, yield_when_idle);
        });
    ready.get();
}

core::~core() {
    quit_ = true;
}

size_t core::task_list::poll(instant now) {
    size_t total = 0;
    for (auto& [part, spent] : all) {
        // A task must not see the time from before the task in front of it ran.
        const instant own_now = &part == &all.front().part ? now : runtime::read_clock();
        const uint64_t began = rte_rdtsc();
        if (const size_t handled = part->poll(own_now); handled != 0) {
            spent.busy_cycles += rte_rdtsc() - began;
            ++spent.busy_polls;
            total += handled;
        }
    }
    return total;
}

void core::loop(task_list& tasks, bool yield_when_idle) {
    const runtime::real_clock clock(yield_when_idle ? runtime::real_clock::shortest_sleep : duration{});
    runtime::poll_loop(clock, tasks, [&](instant, size_t) {
        if (request_.load(std::memory_order_relaxed) != nullptr) {
            request job = std::move(*request_.exchange(nullptr));
            job(tasks);
        }
        return !quit_.load(std::memory_order_relaxed);
    });
}

void core::ask(request job) {
    std::future<void> answered = job.get_future();
    request_ = &job;
    while (answered.wait_for(100ms) != std::future_status::ready) {
        if (thread_.wait_for(0s) == std::future_status::ready) {
            request_ = nullptr;
            thread_.get();
        }
    }
    answered.get();
}

void core::add_to(run_totals& totals, bool last) {
    ask(request([&](task_list& tasks) {
        for (const auto& [part, spent] : tasks.all) {
            part->add_to(totals, spent, last);
        }
    }));
}

void core::close_connections() {
    ask(request([](task_list& tasks) {
        for (const timed_task& each : tasks.all) {
            each.part->close_connections();
        }
    }));
}

}  // namespace aceline::bench
