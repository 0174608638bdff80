#include "runtime/control_plane.h"

#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include <csignal>
#include <cstring>

#include "control/flow_log.h"
#include "control/logging.h"
#include "control/telemetry.h"
#include "runtime/handlers.h"
#include "runtime/upgrade/predecessor.h"

namespace aceline::runtime {
namespace {

constexpr timespec tick_interval{.tv_nsec = 100'000'000};

// Threads inherit the mask, so these signals reach only the one that waits for them.
sigset_t block_signals() {
    sigset_t signals;
    sigemptyset(&signals);
    for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
        sigaddset(&signals, number);
    }
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    // A write that would raise one of these fails with an error instead.
    std::signal(SIGPIPE, SIG_IGN);
    std::signal(SIGXFSZ, SIG_IGN);
    return signals;
}

// The usual soft limit of 1,024 is lower than the number of clients that the two servers hold.
void allow_all_descriptors() {
    rlimit limit{};
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

// Reloads for SIGHUP on a thread of its own, so that the main thread goes on feeding the watchdog and
// following the links. Signals that arrive during a reload cause one more.
class background_reload {
public:
    explicit background_reload(const command_target& target) : target_(target) {}

    void request() { requested_ = true; }
    void tick() {
        if (!requested_ || (running_.valid() && running_.wait_for(0s) != std::future_status::ready)) {
            return;
        }
        requested_ = false;
        try {
            running_ = std::async(std::launch::async, [this] { reload(); });
        } catch (const std::system_error&) {
            reload();
        }
    }

private:
    void reload() const {
        try {
            target_.appliance.reload(target_.prepare_reload);
        } catch (const std::exception&) {
            spdlog::info("the earlier settings stay in effect");
        }
    }

    const command_target& target_;
    bool requested_ = false;
    std::future<void> running_;
};

control::descriptor listen_for_scrapers(const std::optional<wire::endpoint>& where,
                                        predecessor* former = nullptr) {
    control::descriptor inherited = former != nullptr ? former->listener_at(where) : control::descriptor();
    return where && !inherited ? control::listen_at(*where) : std::move(inherited);
}

}  // namespace

class control_plane::parts {
public:
    parts(const loaded_config& first, const launch& start, predecessor* former)
        : workers(std::max<size_t>(first.settings.dpdk.workers.size(), 1)),
          first_(first),
          start_(start),
          former_(former),
          log_(first.settings.control.log_level),
          first_flow_log_(control::flow_log::open_file(first.settings.control.flow_log)),
          metrics_address_(first.settings.control.metrics),
          first_metrics_listener_(listen_for_scrapers(metrics_address_, former)),
          command_listener_(former != nullptr ? former->listener_at(first.settings.control.socket)
                                              : control::descriptor()),
          owns_socket_(!command_listener_) {
        const config::appliance& settings = first.settings;
        if (owns_socket_) {
            command_listener_ = control::listen_at(settings.control.socket);
        }
        flow_log_.observe_from_start(static_cast<bool>(first_flow_log_));
        allow_all_descriptors();
        control::flow_log::end_last_line(first_flow_log_, settings.control.flow_log);
        for (const std::string& warning : config::warnings_about(settings)) {
            spdlog::warn("{}", warning);
        }
    }

    ~parts() { remove_socket(); }

    void serve(platform& hardware, worker_threads& threads) {
        owns_socket_ = true;
        supervisor appliance(first_, former_ != nullptr ? former_->totals() : earlier_totals{}, workers,
                             threads, hardware, flow_log_);
        upgrader upgrades(start_, appliance, workers, threads, hardware, flow_log_);
        if (former_ != nullptr) {
            appliance.count_upgrade(!former_->came_back());
            former_->restore_subscriber_totals(threads.group());
        }
        const command_target target{
            appliance, workers, captures_, upgrades,
            [&](const config::control_settings& wanted) { apply(wanted, appliance); }};
        flow_log_.write_to(std::move(first_flow_log_));
        serve_metrics(std::move(first_metrics_listener_), appliance);
        std::exception_ptr failure;
        {
            const control::telemetry exported([&] { return appliance.collect_statistics(); });
            control::server commands(std::move(command_listener_), command_protocol(target));
            background_reload reloads(target);
            sd_notify(0, "READY=1");
            try {
                if (former_ != nullptr) {
                    former_->conclude(first_.settings);
                    threads.lock_state_file();
                }
                wait_for_end(appliance, threads, reloads, [&] { upgrades.tick(commands, metrics_); });
            } catch (const std::exception&) {
                failure = std::current_exception();
            }
            upgrades.close();
            sd_notify(0, "STOPPING=1");
            remove_socket();
            appliance.finish();
        }
        metrics_.reset();
        flow_log_.stop_collecting();
        if (failure) {
            std::rethrow_exception(failure);
        }
    }

    control::worker_set workers;

private:
    void wait_for_end(supervisor& appliance, const worker_threads& threads, background_reload& reloads,
                      const std::function<void()>& upgrade_if_agreed) {
        const bool watched = sd_watchdog_enabled(0, nullptr) > 0;
        while (!threads.wants_stop()) {
            try {
                reloads.tick();
                if (!appliance.tick()) {
                    return;
                }
            } catch (const std::bad_alloc&) {
                spdlog::warn("out of memory");
            }
            if (watched && appliance.workers_answer()) {
                sd_notify(0, "WATCHDOG=1");
            }
            const int signal = sigtimedwait(&signals_, nullptr, &tick_interval);
            if (signal == SIGINT || signal == SIGTERM) {
                spdlog::info("stopping on SIG{}", sigabbrev_np(signal));
                return;
            }
            if (signal == SIGHUP) {
                reloads.request();
            }
            upgrade_if_agreed();
        }
    }

    // The flow log is opened anew each time, which is how it is rotated.
    void apply(const config::control_settings& wanted, supervisor& appliance) {
        control::descriptor flow_log_file = control::flow_log::open_file(wanted.flow_log);
        if (wanted.metrics != metrics_address_) {
            metrics_.reset();  // the new address may overlap the old
            try {
                serve_metrics(listen_for_scrapers(wanted.metrics), appliance);
            } catch (const std::runtime_error&) {
                serve_metrics(listen_for_scrapers(metrics_address_), appliance);
                throw;
            }
            metrics_address_ = wanted.metrics;
        }
        flow_log_.write_to(std::move(flow_log_file));
        control::background_log::set_level(wanted.log_level);
    }

    void serve_metrics(control::descriptor listener, supervisor& appliance) {
        if (listener) {
            metrics_.emplace(std::move(listener), http_protocol(appliance));
        }
    }

    // It unlinks only once, while we still listen. Later, another appliance may have bound the same path.
    void remove_socket() {
        if (std::exchange(owns_socket_, false)) {
            unlink(first_.settings.control.socket.c_str());
        }
    }

    const sigset_t signals_ = block_signals();
    const loaded_config first_;
    const launch& start_;
    predecessor* former_;
    control::background_log log_;
    control::descriptor first_flow_log_;
    std::optional<wire::endpoint> metrics_address_;
    control::descriptor first_metrics_listener_;
    control::descriptor command_listener_;
    bool owns_socket_;  // an inherited one must outlast a start that fails
    control::flow_log flow_log_{workers};
    control::capture_manager captures_{workers};
    std::optional<control::server> metrics_;
};

control_plane::control_plane(const loaded_config& config, const launch& start, predecessor* former)
    : parts_(std::make_unique<parts>(config, start, former)) {}

control_plane::~control_plane() = default;

control::worker_set& control_plane::mailboxes() {
    return parts_->workers;
}

void control_plane::serve(platform& hardware, worker_threads& threads) {
    parts_->serve(hardware, threads);
}

}  // namespace aceline::runtime
