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

traffic_task::host::host(const settings& config, worker_plan plan)
    : port(*plan.resources.ports.front().queue, config, plan.resources.index),
      worker(plan.settings, behind(port, plan.resources)),
      generator(worker) {
    worker.poll(runtime::read_clock());
}

side_totals traffic_task::host::count(const load::party& party, bool last) const {
    side_totals counted{party.results(), party.open_count(), last ? party.totals() : load::leg_totals{}};
    if (last) {
        std::ranges::copy(party.open_legs(), std::back_inserter(counted.results.closed));
    }
    for (size_t i = 0; i < counted.metered.size(); ++i) {
        counted.metered[i] = port.counts()[static_cast<meter_counter>(i)];
    }
    counted.report_delay = port.report_delay();
    return counted;
}

traffic_task::traffic_task(const settings& config, const load::client_settings& traffic,
                           const std::optional<worker_plan>& client, const std::optional<worker_plan>& server)
    : must_reset_(!server && traffic.talk.response == load::endless) {
    if (server) {
        server_ = &server_host_.emplace(config, *server)
                       .generator.serve({{.port = config.server_port}, traffic.talk, traffic.profile});
    }
    if (client) {
        client_ = &client_host_.emplace(config, *client).generator.connect(traffic);
    }
}

size_t traffic_task::poll(instant now) {
    size_t frames = 0;
    for (std::optional<host>* side : {&client_host_, &server_host_}) {
        if (*side) {
            (*side)->port.set_time(now);
            frames += (*side)->worker.poll(now);
        }
    }
    return frames;
}

void traffic_task::add_to(run_totals& totals, const busy_time& spent, bool last) const {
    if (client_ != nullptr) {
        totals.client += client_host_->count(*client_, last);
    }
    if (server_ != nullptr) {
        totals.server += server_host_->count(*server_, last);
    }
    for (const auto& [name, side] : {std::pair{"client", &client_host_}, {"server", &server_host_}}) {
        if (last && *side) {
            totals.add_counters(name, (*side)->worker);
        }
    }
    totals.generators.push_back(spent);
}

void traffic_task::close_connections() {
    if (client_ == nullptr) {
        server_->abort();
        return;
    }
    client_->stop();
    if (must_reset_) {
        client_->abort();
    }
}

}  // namespace aceline::bench
