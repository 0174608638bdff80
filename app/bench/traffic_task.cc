#include "app/bench/traffic_task.h"

#include "runtime/clock.h"

namespace aceline::bench {
namespace {

pipeline::worker_resources behind(meter& port, pipeline::worker_resources resources) {
    resources.ports.front().queue = &port;
    // A mark on a super-segment would be a mark on each of its parts.
    resources.ports.front().offloads.tso = {};
    return resources;
}

}  // namespace

traffic_task::host::host(const settings& config, worker_plan plan, duration delay)
    : line(*plan.resources.ports.front().queue, delay),
      port(delay > 0s ? line : *plan.resources.ports.front().queue, config, plan.resources.index),
      worker(plan.settings, behind(port, plan.resources)),
      generator(worker) {
    worker.poll(runtime::read_clock());
}

flow_totals traffic_task::running_flow::totals() const {
    const load::party* sender = downloads ? static_cast<load::party*>(server) : client;
    const load::party* receiver = downloads ? static_cast<load::party*>(client) : server;
    flow_totals counted;
    if (receiver != nullptr) {
        counted.bytes_delivered = receiver->results().bytes_received;
    }
    if (sender != nullptr) {
        counted.bytes_delivered =
            receiver != nullptr ? counted.bytes_delivered : sender->results().bytes_written;
        for (const tcp::leg_report& leg : sender->open_legs(1)) {
            counted.sender = leg;
        }
    }
    if (client != nullptr) {
        counted.exchange_time = client->results().exchange_time;
    }
    return counted;
}

traffic_task::traffic_task(const settings& config, const std::vector<flow>& flows,
                           const std::optional<worker_plan>& client,
                           const std::optional<worker_plan>& server) {
    if (server) {
        server_host_.emplace(config, *server, client ? 0s : config.delay);
    }
    if (client) {
        client_host_.emplace(config, *client, config.delay);
    }
    for (const auto& [name, traffic] : flows) {
        const auto port = static_cast<uint16_t>(config.server_port + flows_.size());
        flows_.push_back(
            {client_host_ ? &client_host_->generator.connect(traffic) : nullptr,
             server_host_ ? &server_host_->generator.serve({{.port = port}, traffic.talk, traffic.profile})
                          : nullptr,
             traffic.talk.response == load::endless});
    }
}

size_t traffic_task::poll(instant now) {
    size_t frames = 0;
    for (std::optional<host>* side : {&client_host_, &server_host_}) {
        if (*side) {
            (*side)->line.set_time(now);
            (*side)->port.set_time(now);
            frames += (*side)->worker.poll(now);
        }
    }
    return frames;
}

void traffic_task::add_to(run_totals& totals, const busy_time& spent, bool last) const {
    for (const running_flow& each : flows_) {
        const auto add = [&](side_totals& sums, const load::party* party, const std::optional<host>& side) {
            if (party != nullptr && side) {
                side_totals more = totals_of(*party, side->port, last);
                // The flows share their port, which must count once.
                sums += &each == &flows_.front() ? more
                                                 : side_totals{std::move(more.results), more.open, more.legs};
            }
        };
        add(totals.client, each.client, client_host_);
        add(totals.server, each.server, server_host_);
        if (flows_.size() > 1) {
            totals.flows.push_back(each.totals());
        }
    }
    for (const auto& [name, side] : {std::pair{"client", &client_host_}, {"server", &server_host_}}) {
        if (last && *side) {
            totals.add_counters(name, (*side)->worker);
        }
    }
    totals.generators.push_back(spent);
}

void traffic_task::close_connections() {
    for (const running_flow& each : flows_) {
        if (each.client == nullptr) {
            each.server->abort();
            continue;
        }
        each.client->stop();
        // A source that is not ours ignores our FIN.
        if (each.server == nullptr && each.downloads) {
            each.client->abort();
        }
    }
}

}  // namespace aceline::bench
