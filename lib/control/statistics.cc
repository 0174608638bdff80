#include "control/statistics.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/counter_sums.h"

namespace aceline::control {
namespace {

using ordered_json = nlohmann::ordered_json;

ordered_json by_name(const std::vector<counter_sample>& samples) {
    ordered_json values = ordered_json::object();
    for (const counter_sample& sample : samples) {
        values[std::string(sample.name)] = sample.value;
    }
    return values;
}

ordered_json by_group(const std::vector<counter_sample>& samples) {
    ordered_json values = ordered_json::object();
    for (const counter_sample& sample : samples) {
        values[std::string(sample.group)][std::string(sample.name)] = sample.value;
    }
    return values;
}

ordered_json describe(const aqm::delay_histogram& delay) {
    return {{"count", delay.count()},
            {"sum_seconds", to_seconds(delay.sum())},
            {"mean_seconds", to_seconds(delay.mean())},
            {"p50_seconds", to_seconds(delay.quantile(0.5))},
            {"p99_seconds", to_seconds(delay.quantile(0.99))}};
}

ordered_json describe(const port_statistics& port) {
    ordered_json queues = ordered_json::array();
    for (const aqm::queue_report& queue : port.egress.queues) {
        queues.push_back(
            {{"name", queue.name}, {"counters", by_name(queue.counters)}, {"delay", describe(queue.delay)}});
    }
    const aqm::settings& egress = port.settings.egress;
    return {{"name", port.settings.name},
            {"driver", port.status.driver},
            {"mac", to_string(port.status.mac)},
            {"link_up", port.status.link_up},
            {"speed_bits_per_second", port.status.speed.bits_per_second},
            {"counters", by_group(port.counters)},
            {"relay_delay", describe(port.relay_delay)},
            {"egress",
             {{"rate_bits_per_second", egress.rate.bits_per_second},
              {"aqm", egress.aqm.name()},
              {"signal", name_of(egress.signal)},
              {"counters", by_name(port.egress.counters)},
              {"queues", queues}}}};
}

}  // namespace

double worker_statistics::buffers_claimed() const {
    const auto gauge = [&](std::string_view name) {
        const auto found = std::ranges::find(report.counters, name, &counter_sample::name);
        return found != report.counters.end() ? static_cast<double>(found->value) : 0;
    };
    return (gauge("buffers_held") + gauge("buffers_promised")) / std::max(gauge("buffers_limit"), 1.0);
}

statistics combine(const pipeline::settings& settings, std::vector<worker_statistics> workers,
                   std::vector<port_status> ports) {
    statistics state{.flow_limit = settings.limits.flows * workers.size(), .workers = std::move(workers)};
    for (const worker_statistics& worker : state.workers) {
        state.flows += worker.flows;
        add_samples(state.counters, worker.report.counters);
    }
    for (size_t index = 0; index < settings.ports.size(); ++index) {
        port_statistics port{.settings = settings.ports[index], .status = std::move(ports.at(index))};
        for (const worker_statistics& worker : state.workers) {
            const pipeline::port_report& part = worker.report.ports.at(index);
            add_samples(port.counters, part.counters);
            port.relay_delay += part.relay_delay;
            if (&worker == &state.workers.front()) {
                port.egress = part.egress;
            } else {
                port.egress += part.egress;
            }
        }
        add_samples(port.counters, port.status.counters);
        state.ports.push_back(std::move(port));
    }
    return state;
}

std::string to_json(const statistics& state) {
    ordered_json all = {{"version", ACELINE_VERSION},
                        {"state", state.draining ? "draining" : "running"},
                        {"uptime_seconds", to_seconds(state.uptime)},
                        {"last_reload_failed", state.last_reload_failed},
                        {"flows", state.flows},
                        {"flow_limit", state.flow_limit},
                        {"counters", by_group(state.counters)},
                        {"ports", ordered_json::array()},
                        {"workers", ordered_json::array()},
                        {"servers", ordered_json::array()}};
    for (const port_statistics& port : state.ports) {
        all["ports"].push_back(describe(port));
    }
    for (const worker_statistics& worker : state.workers) {
        all["workers"].push_back(
            {{"flows", worker.flows},
             {"buffers_claimed", worker.buffers_claimed()},
             {"polls", worker.load.polls},
             {"busy_seconds", to_seconds(worker.load.busy)},
             {"total_seconds", to_seconds(worker.load.total)},
             {"control_seconds", to_seconds(worker.load.jobs.total)},
             {"longest_control_seconds", to_seconds(worker.load.jobs.longest)},
             {"longest_control_cpu_seconds", to_seconds(worker.load.jobs.longest_on_cpu)},
             {"control_overruns", worker.load.jobs.over_limit},
             {"counters", by_group(worker.report.counters)}});
    }
    for (const service::server_report& server : state.servers) {
        all["servers"].push_back({{"service", server.service},
                                  {"server", to_string(server.server)},
                                  {"up", server.up},
                                  {"weight", server.weight},
                                  {"backup", server.backup},
                                  {"active", server.active},
                                  {"connections", server.connections},
                                  {"failures", server.failures}});
    }
    return all.dump();
}

}  // namespace aceline::control
