#include "runtime/supervisor.h"

#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include <algorithm>
#include <numeric>

#include "base/columns.h"
#include "base/error.h"
#include "config/reader.h"
#include "config/text.h"
#include "net/stack.h"
#include "service/server_board.h"

namespace aceline::runtime {
namespace {

constexpr auto heartbeat_timeout = 2s;  // a worker that is silent for longer counts as stuck

void refuse_if_restart_needed(const std::string& file, const config::appliance& running,
                              const config::appliance& wanted) {
    std::string causes;
    for (const std::string& key : config::keys_needing_restart(running, wanted)) {
        causes += fmt::format("{}{}: {}: changing this needs a restart, or `aceline upgrade`",
                              causes.empty() ? "" : "\n", file, key);
    }
    if (!causes.empty()) {
        throw input_error(causes);
    }
}

}  // namespace

loaded_config loaded_config::parse(std::string file, std::string text) {
    config::document parsed(file, text);
    return {std::move(file), std::move(text), config::read_appliance(parsed)};
}

supervisor::supervisor(loaded_config first, earlier_totals earlier, control::worker_set& workers,
                       const worker_threads& threads, platform& hardware, const control::flow_log& log)
    : file_(std::move(first.file)),
      workers_(workers),
      threads_(threads),
      servers_(pipeline::servers_of(threads.group())),
      flow_log_(log),
      earlier_(std::move(earlier)),
      hardware_(hardware),
      settings_(std::make_shared<const config::appliance>(std::move(first.settings))),
      config_text_(std::move(first.text)) {}

std::shared_ptr<const config::appliance> supervisor::settings() const {
    const std::lock_guard lock(state_mutex_);
    return settings_;
}

std::vector<std::string> supervisor::port_names() const {
    const auto current = settings();
    std::vector<std::string> names;
    std::ranges::transform(current->pipeline.ports, std::back_inserter(names),
                           &pipeline::port_settings::name);
    return names;
}

control::statistics supervisor::collect_statistics() {
    if (!workers_answer_) {
        throw std::runtime_error("a worker does not answer");
    }
    std::vector<control::worker_statistics> reports =
        workers_.ask_all([&all = workers_](size_t index, pipeline::worker& worker) {
            return control::worker_statistics{worker.report_counters(), all[index].load(),
                                              worker.flow_count()};
        });
    std::unique_lock lock(hardware_mutex_);
    std::vector<control::port_status> ports = hardware_.ports();
    const std::vector<counter_sample> own = hardware_.counters();
    lock.unlock();
    const auto current = settings();
    control::statistics state = control::combine(current->pipeline, std::move(reports), std::move(ports));
    state.servers = servers_.report(current->pipeline.services);
    state.draining = is_draining();
    state.last_reload_failed = last_reload_failed_;
    std::ranges::copy(own, std::back_inserter(state.counters));
    std::ranges::copy(own_counters(), std::back_inserter(state.counters));
    earlier_.add_to(state);
    return state;
}

std::vector<counter_sample> supervisor::own_counters() const {
    return {{"control", "reloads", "Reloads that were applied", reloads_},
            {"control", "failed_reloads", "Reloads that were refused", failed_reloads_},
            {"control", "upgrades", "Upgrades that were carried out", upgrades_},
            {"control", "failed_upgrades", "Upgrades that were refused, or taken back", failed_upgrades_},
            {"control", "lost_flow_log_lines", "Closed flows that the flow log missed", flow_log_.lost()}};
}

std::shared_ptr<const std::string> supervisor::metrics() {
    const clock::time_point asked = clock::now();
    const std::lock_guard lock(metrics_mutex_);
    if (metrics_ == nullptr || metrics_collected_at_ < asked) {
        const clock::time_point began = clock::now();
        metrics_ = std::make_shared<const std::string>(
            control::to_metrics(collect_statistics(), control::summarize(subscriber_lists(), read_clock)));
        metrics_collected_at_ = began;
    }
    return metrics_;
}

std::optional<std::string> supervisor::health_problem(std::string_view service) const {
    if (is_draining() || stopping_) {
        return "draining";
    }
    if (!workers_answer_) {
        return "a worker does not answer";
    }
    const auto current = settings();
    for (size_t port = 0; port < current->pipeline.ports.size(); ++port) {
        if (!hardware_.link_up(port)) {
            return "the link of port " + current->pipeline.ports[port].name + " is down";
        }
        if (hardware_.stalled(port)) {
            return "port " + current->pipeline.ports[port].name + " takes no frames";
        }
    }
    if (service.empty()) {
        return std::nullopt;
    }
    const auto& listeners = current->pipeline.services.listeners;
    const auto listener = std::ranges::find(listeners, service, &service::listener_settings::name);
    if (listener == listeners.end()) {
        return "there is no such service";
    }
    const auto* pool = std::get_if<service::proxy_settings>(&listener->action);
    if (pool != nullptr && !servers_.has_usable_server(listener->name, *pool)) {
        return "no server of this service is up";
    }
    return std::nullopt;
}

control::subscriber_lists supervisor::subscriber_lists() const {
    return control::open_lists(pipeline::subscribers_of(threads_.group()), settings()->pipeline);
}

std::string supervisor::override_rates(const control::rate_request& asked) {
    const std::lock_guard lock(override_mutex_);
    const control::subscriber_lists lists = subscriber_lists();
    std::string lines;
    for (const control::subscriber_entry& changed : control::override_rates(lists, asked)) {
        control::append_json(changed, read_clock(), lines);
    }
    const auto told = [&](subscribers::direction way) {
        const std::optional<bit_rate> rate = asked.rates[way];
        return rate ? config::value::rate().print(*rate) : asked.clear ? "as planned" : "as it was";
    };
    spdlog::info("rate of {}: down {}, up {}", printable(asked.name.id), told(subscribers::down),
                 told(subscribers::up));
    return lines;
}

bool supervisor::reload(const preparation& prepare) {
    const std::lock_guard lock(change_mutex_);
    try {
        const bool changed = apply_file(prepare);
        ++reloads_;
        last_reload_failed_ = false;
        spdlog::info("reloaded {}{}", file_, changed ? "" : ", which is unchanged");
        return changed;
    } catch (const std::exception& error) {
        ++failed_reloads_;
        last_reload_failed_ = true;
        spdlog::error("reload failed:\n{}", error.what());
        throw;
    }
}

bool supervisor::apply_file(const preparation& prepare) {
    loaded_config loaded = loaded_config::parse(file_, config::read_file(file_));
    const auto running = settings();
    // An equal network is not kept twice, nor given to the store again.
    if (loaded.settings.pipeline.subscribers == running->pipeline.subscribers) {
        loaded.settings.pipeline.subscribers = running->pipeline.subscribers;
    }
    const auto wanted = std::make_shared<const config::appliance>(std::move(loaded.settings));
    refuse_if_restart_needed(file_, *running, *wanted);
    if (stopping_) {
        throw std::runtime_error("the appliance is stopping");
    }
    if (!workers_answer_) {
        throw std::runtime_error("a worker does not answer");
    }
    try {
        prepare(wanted->control);
    } catch (const std::runtime_error& error) {
        throw input_error(file_ + ": " + error.what());
    }
    if (wanted->pipeline != running->pipeline || !workers_agree_) {
        workers_agree_ = false;
        for (const std::string& warning : config::warnings_about(*wanted)) {
            spdlog::warn("{}", warning);
        }
        reconfigure_workers(wanted);
        workers_agree_ = true;
    }
    {
        const std::lock_guard lock(state_mutex_);
        settings_ = wanted;
        config_text_ = std::move(loaded.text);
    }
    const std::lock_guard lock(hardware_mutex_);
    hardware_.on_reload(*wanted);
    return *wanted != *running;
}

// The workers only swap. This thread builds the new parts, and frees the old ones.
void supervisor::reconfigure_workers(const std::shared_ptr<const config::appliance>& wanted) {
    const auto changes = std::make_shared<std::vector<std::shared_ptr<pipeline::prepared_settings>>>();
    for (size_t index = 0; index < workers_.size(); ++index) {
        changes->push_back(threads_.worker(index).prepare({wanted, &wanted->pipeline}));
    }
    workers_.run_on_all([changes](size_t index, pipeline::worker& worker, instant now) {
        worker.apply(*(*changes)[index], now);
    });
    changes->clear();
}

std::unique_lock<std::mutex> supervisor::begin_upgrade() {
    std::unique_lock lock(change_mutex_);
    if (stopping_ || is_draining()) {
        throw std::runtime_error(stopping_ ? "the appliance is stopping" : "the appliance is draining");
    }
    return lock;
}

std::string supervisor::config_text() const {
    const std::lock_guard lock(state_mutex_);
    return config_text_;
}

earlier_totals supervisor::totals_so_far() const {
    earlier_totals totals = earlier_;
    totals.counters.add(own_counters());
    return totals;
}

void supervisor::begin_drain(duration limit) {
    const std::lock_guard lock(change_mutex_);
    workers_.run_on_all([](size_t, pipeline::worker& worker, instant) { worker.drain(); });
    spdlog::info("draining for up to {:g} s", to_seconds(limit));
    sd_notify(0, "STATUS=Draining");
    drain_deadline_ = std::min(drain_deadline_.load(), clock::now() + limit);
}

size_t supervisor::flow_count() {
    const std::vector<size_t> counts =
        workers_.ask_all([](size_t, pipeline::worker& worker) { return worker.flow_count(); });
    return std::accumulate(counts.begin(), counts.end(), size_t{0});
}

bool supervisor::tick() {
    const bool answer = workers_.check_heartbeats() < heartbeat_timeout;
    if (workers_answer_.exchange(answer) != answer) {
        spdlog::log(answer ? spdlog::level::info : spdlog::level::err,
                    answer ? "all workers answer again" : "a worker does not answer");
    }
    log_server_changes();
    if (is_draining() && has_drained()) {
        return false;
    }
    const std::lock_guard lock(hardware_mutex_);
    const uint32_t down_before = ports_down();
    hardware_.tick();
    // What was announced while a link negotiated is lost, and the neighbour may be another one now.
    if ((down_before & ~ports_down()) != 0 && settings()->pipeline.net.announce) {
        workers_[0].post([](pipeline::worker& worker, instant) { worker.net().announce_again(); });
    }
    return true;
}

uint32_t supervisor::ports_down() const {
    uint32_t down = 0;
    for (size_t port = 0, count = settings()->pipeline.ports.size(); port < count; ++port) {
        down |= hardware_.link_up(port) ? 0 : 1U << port;
    }
    return down;
}

void supervisor::log_server_changes() const {
    for (const service::server_change& change : servers_.take_changes()) {
        if (change.up) {
            spdlog::info("service {}: server {} is up", change.service, to_string(change.server));
        } else {
            spdlog::warn("service {}: server {} is down: {}", change.service, to_string(change.server),
                         describe(change.cause));
        }
    }
}

bool supervisor::has_drained() {
    try {
        return clock::now() >= drain_deadline_.load() || (workers_answer_ && flow_count() == 0);
    } catch (const std::runtime_error&) {
        return false;  // the heartbeat reports a worker that does not answer
    }
}

pipeline::shutdown_progress supervisor::reset_flows() {
    pipeline::shutdown_options options{.confirm_resets = !threads_.reads_files()};
    {
        const std::lock_guard lock(hardware_mutex_);
        hardware_.tick();
    }
    options.ports_down = ports_down();
    for (size_t index = 0; index < workers_.size(); ++index) {
        workers_[index].post(
            [options](pipeline::worker& worker, instant) { worker.begin_shutdown(options); });
    }
    pipeline::shutdown_progress all{.finished = true};
    for (size_t index = 0; index < workers_.size(); ++index) {
        const auto own = std::make_shared<pipeline::shutdown_progress>();
        try {
            while (!own->finished) {
                std::this_thread::sleep_for(5ms);
                workers_.run_on(
                    index, [own](pipeline::worker& worker, instant) { *own = worker.shutdown_so_far(); });
            }
            all.flows_reset += own->flows_reset;
            all.flows_not_reset += own->flows_not_reset;
        } catch (const std::runtime_error& error) {
            spdlog::error("{}, so its flows are not reset", error.what());
        }
    }
    return all;
}

void supervisor::finish() {
    stopping_ = true;
    pipeline::shutdown_progress outcome;
    try {
        outcome = reset_flows();
        if (outcome.flows_reset != 0) {
            spdlog::info("flows reset: {}", outcome.flows_reset);
        }
        if (outcome.flows_not_reset != 0) {
            spdlog::warn("flows not reset, since a port had no link or took no frames: {}",
                         outcome.flows_not_reset);
        }
        const std::lock_guard lock(hardware_mutex_);
        hardware_.on_exit();
    } catch (const std::exception& error) {
        spdlog::error("cannot reset the flows: {}", error.what());
    }
    const std::lock_guard lock(state_mutex_);
    outcome_ = outcome;
    finished_.notify_all();
}

pipeline::shutdown_progress supervisor::wait_for_finish() {
    std::unique_lock lock(state_mutex_);
    finished_.wait(lock, [this] { return outcome_.has_value(); });
    return *outcome_;
}

}  // namespace aceline::runtime
