#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <algorithm>
#include <limits>
#include <map>
#include <sstream>

#include "control/statistics.h"

namespace aceline::control {
namespace {

using prometheus::MetricType;
using labels = std::vector<prometheus::ClientMetric::Label>;

labels with(labels some, const char* name, std::string_view value) {
    some.push_back({name, std::string(value)});
    return some;
}

class metric_list {
public:
    template <class Number>
    void gauge(const std::string& name, std::string_view help, labels of, Number value) {
        add(name, help, MetricType::Gauge, std::move(of)).gauge.value = static_cast<double>(value);
    }

    template <class Number>
    void counter(const std::string& name, std::string_view help, labels of, Number value) {
        add(name + "_total", help, MetricType::Counter, std::move(of)).counter.value =
            static_cast<double>(value);
    }

    // Drops are one metric, and so are fall-backs, so that a query finds reasons that it does not name.
    void sample(const counter_sample& counted, const labels& of) {
        constexpr std::string_view drop = "drop_";
        if (counted.name.starts_with(drop)) {
            counter("drops", "Packets dropped, by stage and reason",
                    with(with(of, "stage", counted.group), "reason", counted.name.substr(drop.size())),
                    counted.value);
            return;
        }
        if (counted.group == "ecn_fallback") {
            counter("ecn_fallbacks", "Legs that gave up a part of ECN, by reason",
                    with(of, "reason", counted.name), counted.value);
            return;
        }
        std::string name = std::string(counted.group) + '_' + std::string(counted.name);
        auto value = static_cast<double>(counted.value);
        if (name.ends_with("_ns")) {
            name.replace(name.size() - 2, 2, "seconds");
            value *= 1e-9;
        }
        if (counted.gauge) {
            gauge(name, counted.help, of, value);
        } else {
            counter(name, counted.help, of, value);
        }
    }

    void histogram(const std::string& name, std::string_view help, labels of,
                   const aqm::delay_histogram& delay) {
        auto& made = add(name, help, MetricType::Histogram, std::move(of)).histogram;
        made.sample_count = delay.count();
        made.sample_sum = to_seconds(delay.sum());
        for (duration bound = 16us; bound < 5s; bound *= 2) {
            made.bucket.push_back({delay.count_below(bound), static_cast<double>(bound.count()) / 1e9});
        }
        made.bucket.push_back({delay.count(), std::numeric_limits<double>::infinity()});
    }

    std::string text() const {
        std::ostringstream out;
        prometheus::TextSerializer().Serialize(out, families_);
        return out.str();
    }

private:
    prometheus::ClientMetric& add(const std::string& name, std::string_view help, MetricType type,
                                  labels of) {
        const auto [place, is_new] = places_.try_emplace(name, families_.size());
        if (is_new) {
            families_.push_back({"aceline_" + name, std::string(help), type});
        }
        prometheus::ClientMetric& added = families_[place->second].metric.emplace_back();
        added.label = std::move(of);
        return added;
    }

    std::vector<prometheus::MetricFamily> families_;
    std::map<std::string, size_t> places_;
};

void add_port_metrics(const port_statistics& port, metric_list& metrics) {
    const labels of_port{{"port", port.settings.name}};
    metrics.gauge("port_up", "Whether the link is up", of_port, port.status.link_up);
    metrics.gauge("port_speed_bytes_per_second", "The link's speed; 0 if it is not known", of_port,
                  port.status.speed.bits_per_second / 8);
    metrics.gauge("port_rate_bytes_per_second", "The shaper's rate; 0 if there is none", of_port,
                  port.settings.egress.rate.bits_per_second / 8);
    for (const counter_sample& counted : port.counters) {
        metrics.sample(counted, of_port);
    }
    metrics.histogram("relay_delay_seconds",
                      "Time that relayed segments waited in TCP, before the egress queue", of_port,
                      port.relay_delay);
    for (const aqm::queue_report& queue : port.egress.queues) {
        const labels of_queue = with(of_port, "queue", queue.name);
        for (const counter_sample& counted : queue.counters) {
            metrics.sample(counted, of_queue);
        }
        metrics.histogram("aqm_delay_seconds", "Time in the egress queue", of_queue, queue.delay);
    }
    for (const counter_sample& counted : port.egress.counters) {
        const bool is_sum_of_queues =
            !port.egress.queues.empty() &&
            std::ranges::count(port.egress.queues.front().counters, counted.name, &counter_sample::name) != 0;
        if (!is_sum_of_queues) {
            metrics.sample(counted, of_port);
        }
    }
}

// `subject` is "circuit", "node" or "unmatched".
void add_traffic_metrics(const std::string& subject, const subscribers::report& figures, const labels& of,
                         metric_list& metrics) {
    for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
        const subscribers::half_report& half = figures.halves[way];
        const labels of_half = with(of, "direction", way == subscribers::down ? "down" : "up");
        metrics.counter(subject + "_bytes", "Bytes sent", of_half, half.totals.bytes);
        metrics.counter(subject + "_drops", "Packets dropped by the queues", of_half, half.totals.drops);
        metrics.counter(subject + "_ce_marks", "Packets marked CE", of_half, half.totals.ce_marks);
        metrics.counter(subject + "_sce_marks", "Packets marked SCE", of_half, half.totals.sce_marks);
        metrics.gauge(subject + "_rate_bytes_per_second", "The rate in the last second", of_half,
                      half.rate.bits_per_second / 8);
        metrics.gauge(subject + "_delay_p99_seconds", "Queue delay of late, at the 99th percentile", of_half,
                      to_seconds(half.delay_p99));
        if (half.limit) {
            metrics.gauge(subject + "_limit_bytes_per_second", "The greatest rate in force, if there is one",
                          of_half, half.limit.bits_per_second / 8);
        }
    }
    if (!of.empty()) {
        metrics.gauge(subject + "_rtt_seconds", "The round trip on the access side; 0 if it is not known", of,
                      to_seconds(figures.rtt));
        metrics.gauge(subject + "_retransmitted_ratio", "The part of TCP's segments that were sent again", of,
                      figures.retransmitted_share);
    }
}

void add_subscriber_metrics(const subscriber_summary& customers, metric_list& metrics) {
    metrics.gauge("circuits", "Circuits in the configuration", {}, customers.circuits);
    metrics.gauge("circuits_active", "Circuits with traffic in the last second", {}, customers.active);
    metrics.gauge("circuits_delayed", "Active circuits with a queue delay over 100 ms", {},
                  customers.delayed);
    metrics.gauge("circuits_lossy", "Active circuits with over 5% of segments sent again", {},
                  customers.lossy);
    metrics.gauge("rate_overrides", "Circuits and nodes whose rate is overridden", {}, customers.overrides);
    add_traffic_metrics("unmatched", customers.unmatched, {}, metrics);
    for (const subscribers::report& node : customers.nodes) {
        add_traffic_metrics("node", node, with(with({}, "node", node.id), "parent", node.parent), metrics);
    }
    for (const auto& [circuit, port] : customers.notable) {
        const labels of =
            with(with(with({}, "circuit", circuit.id), "name", circuit.name), "parent", circuit.parent);
        add_traffic_metrics("circuit", circuit, port.empty() ? of : with(of, "port", port), metrics);
    }
}

}  // namespace

std::string to_metrics(const statistics& state, const subscriber_summary& customers) {
    metric_list metrics;
    metrics.gauge("build_info", "The version, as a label", {{"version", ACELINE_VERSION}}, 1);
    metrics.gauge("uptime_seconds", "Time since the start", {}, to_seconds(state.uptime));
    metrics.gauge("draining", "Whether new flows are turned away", {}, state.draining);
    metrics.gauge("last_reload_failed", "Whether the last reload was refused", {}, state.last_reload_failed);
    metrics.gauge("flows", "Open flows", {}, state.flows);
    metrics.gauge("flow_limit", "The most flows that all workers may hold", {}, state.flow_limit);
    for (const counter_sample& counted : state.counters) {
        metrics.sample(counted, {});
    }
    for (const port_statistics& port : state.ports) {
        add_port_metrics(port, metrics);
    }
    for (size_t index = 0; index < state.workers.size(); ++index) {
        const worker_statistics& worker = state.workers[index];
        const labels of_worker{{"worker", std::to_string(index)}};
        metrics.gauge("worker_flows", "Open flows of one worker", of_worker, worker.flows);
        metrics.gauge("worker_buffers_claimed_ratio", "The part of limits.buffers that is held or promised",
                      of_worker, worker.buffers_claimed());
        metrics.counter("worker_polls", "Rounds of the worker's loop", of_worker, worker.load.polls);
        metrics.counter("worker_busy_seconds", "Time in rounds that had work", of_worker,
                        to_seconds(worker.load.busy));
        const job_times& jobs = worker.load.jobs;
        metrics.counter("worker_control_seconds",
                        "Time away from the ports for reloads, listings and scrapes", of_worker,
                        to_seconds(jobs.total));
        metrics.gauge("worker_longest_control_seconds", "The longest such absence", of_worker,
                      to_seconds(jobs.longest));
        metrics.gauge("worker_longest_control_cpu_seconds", "The most CPU time in one such absence",
                      of_worker, to_seconds(jobs.longest_on_cpu));
        metrics.counter("worker_control_overruns", "Such absences of more than 1 ms", of_worker,
                        jobs.over_limit);
    }
    for (const service::server_report& server : state.servers) {
        const labels of_server{{"service", server.service}, {"server", to_string(server.server)}};
        metrics.gauge("server_up", "Whether the server is given new flows", of_server, server.up);
        metrics.gauge("server_weight", "The server's weight", of_server, server.weight);
        metrics.gauge("server_backup", "Whether the server is a backup", of_server, server.backup);
        metrics.gauge("server_flows", "Open flows to the server", of_server, server.active);
        metrics.counter("server_connections", "Connections to the server", of_server, server.connections);
        metrics.counter("server_failures", "Attempts to connect that failed", of_server, server.failures);
    }
    if (!customers.lists.empty()) {
        add_subscriber_metrics(customers, metrics);
    }
    return metrics.text();
}

}  // namespace aceline::control
