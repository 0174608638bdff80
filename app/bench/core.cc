#include "app/bench/core.h"

#include <rte_cycles.h>

#include <thread>

#include "drivers/ethdev/worker_threads.h"

namespace aceline::bench {

core::core(unsigned cpu, bool yield_when_idle, const make_actors& make) {
    std::promise<void> made;
    std::future<void> ready = made.get_future();
    thread_ =
        std::async(std::launch::async, [this, cpu, yield_when_idle, &make, made = std::move(made)]() mutable {
            std::vector<polled> actors;
            try {
                drivers::become_worker_thread(cpu, cpu);
                for (std::unique_ptr<actor>& part : make()) {
                    actors.push_back({std::move(part), {}});
                }
                made.set_value();
            } catch (...) {
                made.set_exception(std::current_exception());
                return;
            }
            loop(actors, yield_when_idle);
        });
    ready.get();
}

core::~core() {
    quit_ = true;
}

void core::loop(std::vector<polled>& actors, bool yield_when_idle) {
    while (!quit_.load(std::memory_order_relaxed)) {
        bool idle = true;
        for (auto& [part, spent] : actors) {
            const uint64_t began = rte_rdtsc();
            if (part->poll(drivers::read_clock()) != 0) {
                spent.busy_cycles += rte_rdtsc() - began;
                ++spent.busy_polls;
                idle = false;
            }
        }
        if (request_.load(std::memory_order_relaxed) != nullptr) {
            request task = std::move(*request_.exchange(nullptr));
            task(actors);
        }
        if (idle && yield_when_idle) {
            std::this_thread::sleep_for(20us);
        }
    }
}

void core::ask(request task) {
    std::future<void> answered = task.get_future();
    request_ = &task;
    while (answered.wait_for(100ms) != std::future_status::ready) {
        if (thread_.wait_for(0s) == std::future_status::ready) {
            request_ = nullptr;
            thread_.get();
        }
    }
    answered.get();
}

void core::add_to(tally& totals, bool last) {
    ask(request([&](std::vector<polled>& actors) {
        for (const auto& [part, spent] : actors) {
            part->add_to(totals, spent, last);
        }
    }));
}

void core::wind_down() {
    ask(request([](std::vector<polled>& actors) {
        for (const polled& each : actors) {
            each.part->wind_down();
        }
    }));
}

}  // namespace aceline::bench
