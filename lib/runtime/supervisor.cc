#include "runtime/supervisor.h"

#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include <algorithm>
#include <numeric>

#include "base/error.h"

namespace aceline::runtime {
namespace {

constexpr auto heartbeat_timeout = 2s;  // a worker that is silent for longer counts as stuck

void refuse_if_restart_needed(const std::string& file, const config::appliance& running,
                              const config::appliance& wanted) {
    std::string causes;
    for (const std::string& key : config::keys_needing_restart(running, wanted)) {
        causes +=
            fmt::format("{}{}: {}: changing this needs a restart", causes.empty() ? "" : "\n", file, key);
    }
    if (!causes.empty()) {
        throw input_error(causes);
    }
}

}  // namespace

supervisor::supervisor(std::string file, config::appliance settings, control::worker_set& workers,
                       platform& hardware, const control::flow_log& log)
    : file_(std::move(file)),
      workers_(workers),
      flow_log_(log),
      hardware_(hardware),
      settings_(std::make_shared<const config::appliance>(std::move(settings))) {}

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
    std::vector<control::worker_statistics> reports =
        workers_.ask_all([&all = workers_](size_t index, pipeline::worker& worker) {
            return control::worker_statistics{worker.report(), all[index].load(), worker.flow_count()};
        });
    const std::lock_guard lock(hardware_mutex_);
    control::statistics state = control::combine(settings()->pipeline, std::move(reports), hardware_.ports());
    state.uptime = clock::now() - started_;
    state.draining = is_draining();
    state.last_reload_failed = last_reload_failed_;
    std::ranges::copy(hardware_.counters(), std::back_inserter(state.counters));
    state.counters.insert(
        state.counters.end(),
        {{"control", "reloads", "Reloads that were applied", reloads_},
         {"control", "failed_reloads", "Reloads that were refused", failed_reloads_},
         {"control", "lost_flow_log_lines", "Closed flows that the flow log missed", flow_log_.lost()}});
    return state;
}

std::optional<std::string> supervisor::health_problem(std::string_view service) {
    if (is_draining()) {
        return "draining";
    }
    if (!workers_answer_) {
        return "a worker does not answer";
    }
    const auto current = settings();
    std::unique_lock lock(hardware_mutex_);
    const std::vector<control::port_status> ports = hardware_.ports();
    lock.unlock();
    if (const auto down = std::ranges::find(ports, false, &control::port_status::link_up);
        down != ports.end()) {
        return "the link of port " + current->pipeline.ports[down - ports.begin()].name + " is down";
    }
    if (service.empty()) {
        return std::nullopt;
    }
    const auto& listeners = current->pipeline.services.listeners;
    const auto listener = std::ranges::find(listeners, service, &service::listener_settings::name);
    if (listener == listeners.end()) {
        return "there is no such service";
    }
    const auto serves = [&](const service::server_report& server) {
        return server.up && server.service == service;
    };
    if (std::holds_alternative<service::proxy_settings>(listener->action) &&
        std::ranges::none_of(collect_statistics().servers, serves)) {
        return "no server of this service is up";
    }
    return std::nullopt;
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
    const auto wanted = std::make_shared<const config::appliance>(config::load_appliance(file_));
    const auto running = settings();
    refuse_if_restart_needed(file_, *running, *wanted);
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
        workers_.run_on_all([wanted](size_t, pipeline::worker& worker, instant now) {
            worker.reconfigure(wanted->pipeline, now);
        });
        workers_agree_ = true;
    }
    const std::scoped_lock lock(hardware_mutex_, state_mutex_);
    settings_ = wanted;
    hardware_.on_reload(*wanted);
    return *wanted != *running;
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
    if (is_draining() && (clock::now() >= drain_deadline_.load() || (answer && flow_count() == 0))) {
        return false;
    }
    const std::lock_guard lock(hardware_mutex_);
    hardware_.tick();
    return true;
}

void supervisor::finish() {
    size_t left = 0;
    try {
        left = workers_answer_ ? flow_count() : 0;
    } catch (const std::runtime_error& error) {
        spdlog::error("{}", error.what());
    }
    const std::lock_guard lock(state_mutex_);
    flows_at_finish_ = left;
    finished_.notify_all();
}

size_t supervisor::wait_for_finish() {
    std::unique_lock lock(state_mutex_);
    finished_.wait(lock, [this] { return flows_at_finish_.has_value(); });
    return *flows_at_finish_;
}

}  // namespace aceline::runtime
