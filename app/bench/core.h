#pragma once

#include <atomic>
#include <functional>
#include <future>

#include "app/bench/actor.h"

namespace aceline::bench {

// A pinned thread that polls some actors, and between polls does what the main thread asks.
class core {
public:
    using make_actors = std::function<std::vector<std::unique_ptr<actor>>()>;

    // The actors are made and destroyed on the thread. Throws what making them threw.
    core(unsigned cpu, bool yield_when_idle, const make_actors& make);
    ~core();

    // Both wait for the thread, and throw if it has failed.
    void add_to(tally& totals, bool last);
    void wind_down();

private:
    struct polled {
        std::unique_ptr<actor> part;
        effort spent;
    };
    using request = std::packaged_task<void(std::vector<polled>&)>;

    void loop(std::vector<polled>& actors, bool yield_when_idle);
    void ask(request task);

    std::atomic<request*> request_ = nullptr;
    std::atomic<bool> quit_ = false;
    std::future<void> thread_;
};

}  // namespace aceline::bench
