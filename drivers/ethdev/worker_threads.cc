#include "drivers/ethdev/worker_threads.h"

#include <pthread.h>
#include <rte_lcore.h>
#include <sys/prctl.h>
#include <sys/random.h>

#include <system_error>
#include <thread>
#include <utility>

#include "drivers/eal/cpus.h"
#include "drivers/eal/large_pages.h"
#include "drivers/pcap/end_of_input.h"
#include "service/host.h"

namespace aceline::drivers {
namespace {

secret random_secret() {
    secret made;
    if (getentropy(made.key.data(), sizeof made.key) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot get random keys");
    }
    return made;
}

std::string state_path(const config::appliance& settings) {
    const auto& inline_mode = settings.pipeline.services.inline_mode;
    return inline_mode ? inline_mode->state_file : "";
}

}  // namespace

void become_worker_thread(unsigned index, unsigned cpu) {
    // An lcore id gives the thread its own cache in each pool.
    if (!run_on({cpu}) || rte_thread_register() != 0) {
        throw std::runtime_error("cannot start a worker on CPU " + std::to_string(cpu));
    }
    pthread_setname_np(pthread_self(), ("worker-" + std::to_string(index)).c_str());
    // Pacing and shaping need sleeps that end on time.
    prctl(PR_SET_TIMERSLACK, 1000UL);
}

void worker_loop::sleep(instant now) const {
    // No frame wakes us, so the naps grow with the silence: a frame waits a small share of it at most.
    const duration nap = std::clamp<duration>((now - last_busy_) / 8, 20us, 1ms);
    const instant wake = std::min(now + nap, worker_.next_deadline());
    if (wake > now) {
        std::this_thread::sleep_for(wake - now);
    } else {
        std::this_thread::yield();
    }
}

void worker_loop::close_down() {
    constexpr duration round = 10ms;
    constexpr int most_rounds = 100;
    size_t flows = 0;
    int rounds = 0;
    do {
        flows = worker_.flow_count();
        worker_.reset_all_flows();
        const instant end = read_clock() + round;
        for (instant now = read_clock(); now < end; now = read_clock()) {
            poll(now);
            rest(now);
        }
    } while ((flows != 0 || !has_empty_queues(worker_)) && ++rounds < most_rounds);
}

worker_threads::worker_threads(const config::appliance& settings, hardware& machine,
                               const std::function<void(worker_loop&)>& body)
    : state_(state_path(settings),
             service::split_flow_record_bytes(settings.pipeline.limits.flows,
                                              static_cast<unsigned>(machine.cpus().size()))),
      workers_(machine.cpus().size()) {
    const auto count = static_cast<unsigned>(workers_.size());
    group_ =
        pipeline::make_worker_group(count, settings.pipeline.ports.size(), random_secret(), state_.bytes());

    // One at a time, and none polls before all exist.
    std::promise<void> all_made;
    const std::shared_future<void> start = all_made.get_future();
    for (unsigned index = 0; index < count; ++index) {
        std::packaged_task<void()> make([&, index] {
            become_worker_thread(index, machine.cpus()[index]);
            workers_[index] = std::make_unique<pipeline::worker>(
                settings.pipeline, pipeline::worker_resources{.group = group_,
                                                              .index = index,
                                                              .buffers = &machine.pool_of(index),
                                                              .ports = machine.attachments_of(index),
                                                              .memory = &large_page_memory()});
        });
        std::future<void> made = make.get_future();
        threads_.push_back(
            std::async(std::launch::async, [this, &machine, index, start, body, make = std::move(make),
                                            sleeps = settings.dpdk.sleep_when_idle]() mutable {
                make();
                start.get();  // throws if the constructor has
                worker_loop loop(index, *workers_[index], sleeps, stop_);
                try {
                    body(loop);
                } catch (...) {
                    stop_ = true;
                    machine.ask_to_stop();
                    throw;
                }
            }));
        made.get();
    }
    all_made.set_value();
}

worker_threads::~worker_threads() {
    stop_ = true;  // the futures then wait for their threads
}

void worker_threads::stop() {
    stop_ = true;
    for (std::future<void>& thread : std::exchange(threads_, {})) {
        thread.get();
    }
}

}  // namespace aceline::drivers
