#include "runtime/worker_threads.h"

#include <sys/random.h>

#include <system_error>
#include <utility>

#include "runtime/poll_loop.h"
#include "service/host.h"

namespace aceline::runtime {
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

worker_threads::worker_threads(const config::appliance& settings, platform& hardware,
                               control::worker_set& mailboxes, end_of_input* input)
    : mailboxes_(mailboxes),
      input_(input),
      clock_(settings.dpdk.sleep_when_idle ? 1ms : 0ms),
      state_(state_path(settings),
             service::split_flow_record_bytes(settings.pipeline.limits.flows,
                                              static_cast<unsigned>(hardware.cpus().size()))),
      workers_(hardware.cpus().size()) {
    const auto count = static_cast<unsigned>(workers_.size());
    group_ =
        pipeline::make_worker_group(count, settings.pipeline.ports.size(), random_secret(), state_.bytes());

    // The workers are made one at a time, and none polls before all exist.
    std::promise<void> all_made;
    const std::shared_future<void> start = all_made.get_future();
    for (unsigned index = 0; index < count; ++index) {
        std::packaged_task<void()> make([&, index] {
            pipeline::worker_resources resources = hardware.enter_worker_thread(index);
            resources.group = group_;
            workers_[index] = std::make_unique<pipeline::worker>(settings.pipeline, std::move(resources));
        });
        std::future<void> made = make.get_future();
        threads_.push_back(
            std::async(std::launch::async, [this, index, start, make = std::move(make)]() mutable {
                make();
                start.get();  // throws if this constructor has thrown
                try {
                    run(index);
                } catch (...) {
                    wants_stop_ = true;  // the others go on polling, to reset their flows
                    throw;
                }
            }));
        made.get();
    }
    all_made.set_value();
}

void worker_threads::run(unsigned index) {
    pipeline::worker& worker = *workers_[index];
    control::mailbox& mailbox = mailboxes_[index];
    poll_loop(clock_, worker, [&](instant now, size_t handled) {
        mailbox.after_poll(worker, now, handled);
        if (input_ != nullptr && input_->after_poll(index, worker, now, handled)) [[unlikely]] {
            wants_stop_ = true;
        }
        return !stop_.load(std::memory_order_relaxed);
    });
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

}  // namespace aceline::runtime
