#include "runtime/worker_threads.h"

#include <sys/random.h>

#include <system_error>
#include <utility>

#include "runtime/poll_loop.h"
#include "runtime/upgrade/predecessor.h"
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
                               control::worker_set& mailboxes, end_of_input* input, predecessor* former)
    : hardware_(hardware),
      mailboxes_(mailboxes),
      input_(input),
      clock_(settings.dpdk.sleep_when_idle ? 1ms : 0ms),
      state_(state_path(settings),
             service::split_flow_record_bytes(settings.pipeline.limits.flows,
                                              static_cast<unsigned>(hardware.cpus().size())),
             former != nullptr && former->has_locked(state_path(settings))),
      workers_(hardware.cpus().size()) {
    make_group(settings, former);

    // The workers are made one at a time, and none polls before all exist.
    for (unsigned index = 0; index < workers_.size(); ++index) {
        std::async(std::launch::async, [&] {
            pipeline::worker_resources resources = hardware.enter_worker_thread(index);
            resources.group = group_;
            workers_[index] = std::make_unique<pipeline::worker>(settings.pipeline, std::move(resources));
        }).get();
    }
    if (former != nullptr) {
        former->restore_overrides(*group_);
        former->take_ports(hardware);
        on_each([&](pipeline::worker& worker) { former->restore(worker, settings.pipeline); });
        former->end_pause();
    }
    try {
        for (unsigned index = 0; index < workers_.size(); ++index) {
            threads_.push_back(std::async(std::launch::async, [this, index] {
                try {
                    run(index);
                } catch (...) {
                    wants_stop_ = true;  // the others go on polling, to reset their flows
                    throw;
                }
            }));
        }
    } catch (...) {
        stop_ = true;
        throw;
    }
}

void worker_threads::make_group(const config::appliance& settings, const predecessor* former) {
    const auto count = static_cast<unsigned>(workers_.size());
    const size_t ports = settings.pipeline.ports.size();
    group_ = former != nullptr ? pipeline::make_worker_group(count, ports, former->header(), state_.bytes())
                               : pipeline::make_worker_group(count, ports, random_secret(), state_.bytes());
}

void worker_threads::on_each(const std::function<void(pipeline::worker&)>& work) {
    std::vector<std::future<void>> running;
    running.reserve(workers_.size());
    for (unsigned index = 0; index < workers_.size(); ++index) {
        running.push_back(std::async(std::launch::async, [this, &work, index] {
            hardware_.enter_worker_thread(index);
            work(*workers_[index]);
        }));
    }
    std::ranges::for_each(running, &std::future<void>::get);
}

void worker_threads::run(unsigned index) {
    pipeline::worker& worker = *workers_[index];
    control::mailbox& mailbox = mailboxes_[index];
    hardware_.enter_worker_thread(index);
    mailbox.after_poll(worker, read_clock(), 0);  // for the job that attaches the flow log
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
