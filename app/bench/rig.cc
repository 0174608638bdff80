#include "app/bench/rig.h"

#include <random>

#include "drivers/eal/large_pages.h"
#include "runtime/clock.h"

namespace aceline::bench {
namespace {

tcp::limits limits_for(const settings& config) {
    const uint32_t connections = config.traffic.connections;
    const bool sends_data = config.traffic.talk.request + config.traffic.talk.response != 0;
    tcp::limits limits;
    limits.flows = std::max(limits.flows, connections + connections / 16);
    limits.half_open = std::max(limits.half_open, connections);
    if (sends_data) {
        limits.buffers = std::clamp(connections * 4, limits.buffers, 1U << 19);
    }
    return limits;
}

config::appliance hardware_for(const settings& config) {
    config::appliance made;
    made.dpdk = {.workers = config.cpus,
                 .hugepages = config.hugepages,
                 .telemetry = false,
                 .eal_arguments = config.eal_arguments};
    made.pipeline.limits = limits_for(config);
    if (config.in_process()) {
        // The rings and the generator draw on the target's pool.
        made.pipeline.limits.buffers += 16384;
        return made;
    }
    made.pipeline.limits.buffers = 16384;
    for (const auto& [name, port] : {std::pair{"client", &config.client}, {"server", &config.server}}) {
        if (!port->device.empty()) {
            made.pipeline.ports.push_back({name, config.mtu});
            config::device_settings& device = made.devices.emplace_back(port->device);
            device.offload.tso = config::choice::off;
            device.offload.checksum =
                config.software_checksums ? config::choice::off : config::choice::automatic;
        }
    }
    return made;
}

// The key is new for each run, so that the target does not mistake new connections for those of the last run.
std::shared_ptr<pipeline::worker_group> make_group(size_t workers) {
    std::random_device entropy;
    return pipeline::make_worker_group(static_cast<unsigned>(workers), 1, secret{{entropy(), entropy()}});
}

}  // namespace

rig::rig(const settings& config) : settings_(config), hardware_(hardware_for(config)) {
    if (config.in_process()) {
        settings_ = bed_.emplace(config, hardware_.pool_of(0)).addressed();
    } else if (!hardware_.wait_for_links(config.timeout)) {
        throw std::runtime_error(
            "a link is down: check the cable, and that the device under test is running");
    }
    const bool target_has_own_core = bed_ && config.target_cpu != config.cpus.front();
    const auto add_target = [this](std::vector<std::unique_ptr<task>>& tasks) {
        tasks.push_back(bed_->make_target(limits_for(settings_)));
    };
    if (target_has_own_core) {
        cores_.emplace_back(config.target_cpu, config.yield_when_idle, [&] {
            std::vector<std::unique_ptr<task>> tasks;
            add_target(tasks);
            return tasks;
        });
    }
    const auto clients = make_group(config.cpus.size());
    const auto servers = make_group(config.cpus.size());
    for (unsigned index = 0; index < config.cpus.size(); ++index) {
        cores_.emplace_back(config.cpus[index], config.yield_when_idle, [&] {
            std::vector<std::unique_ptr<task>> tasks;
            if (bed_ && !target_has_own_core) {
                add_target(tasks);
            }
            tasks.push_back(std::make_unique<traffic_task>(
                settings_, share_of_traffic(index),
                config.has_client() ? std::optional(plan_for(true, index, clients)) : std::nullopt,
                config.has_server() ? std::optional(plan_for(false, index, servers)) : std::nullopt));
            return tasks;
        });
    }
}

worker_plan rig::plan_for(bool client, unsigned index,
                          const std::shared_ptr<pipeline::worker_group>& group) const {
    const side& own = client ? settings_.client : settings_.server;
    worker_plan plan{
        {.ports = {{client ? "client" : "server", settings_.mtu}}, .limits = limits_for(settings_)},
        {.group = group,
         .index = index,
         .buffers = &hardware_.pool_of(index),
         .memory = &drivers::large_page_memory()}};
    plan.settings.net.interfaces = {{.addresses = own.addresses, .gateways = own.gateways}};
    // A port is used again only after all the others, so a short memory of closed connections is enough.
    plan.settings.limits.time_wait = 4096;
    if (bed_) {
        plan.settings.net.neighbours = bed_->neighbours_of(client);
        plan.resources.ports = {client ? bed_->client_port() : bed_->server_port()};
    } else {
        const std::vector<pipeline::port_attachment> ports = hardware_.attachments_of(index);
        plan.resources.ports = {client ? ports.front() : ports.back()};
    }
    return plan;
}

load::client_settings rig::share_of_traffic(unsigned index) const {
    const auto count = static_cast<uint32_t>(settings_.cpus.size());
    load::client_settings share = settings_.traffic;
    share.connections = (share.connections + count - 1 - index) / count;
    share.per_second /= count;
    for (const wire::ip_prefix& own : settings_.client.addresses) {
        share.sources.push_back(own.address);
    }
    return share;
}

run_totals rig::count(bool last) {
    hardware_.tick();
    run_totals totals{runtime::read_clock(), settings_.has_client(), settings_.has_server()};
    for (core& each : cores_) {
        each.add_to(totals, last);
    }
    return totals;
}

void rig::close_connections() {
    for (core& each : cores_) {
        each.close_connections();
    }
}

}  // namespace aceline::bench
