#include "app/bench/rig.h"

#include <random>
#include <set>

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
    const uint32_t generator_buffers = 16384 + (config.delay > 0s ? delay_line::most_frames : 0);
    if (config.in_process()) {
        // The rings and the generator draw on the target's pool.
        constexpr uint32_t rings_and_bursts = 8192;
        const auto workers = static_cast<uint32_t>(config.target_cpus.size());
        const uint32_t queued =
            config.has_queues() ? aqm::most_frames(config.egress[0]) + aqm::most_frames(config.egress[1]) : 0;
        made.pipeline.limits.buffers +=
            generator_buffers + workers * queued + (workers - 1) * rings_and_bursts;
        return made;
    }
    made.pipeline.limits.buffers = generator_buffers;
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
    // The workers divide the buffers that one alone would have.
    tcp::limits limits = limits_for(settings_);
    limits.buffers /= static_cast<uint32_t>(config.target_cpus.size());
    const auto workers_on = [&](unsigned cpu) {
        std::vector<std::unique_ptr<task>> tasks;
        for (unsigned worker = 0; bed_ && worker < config.target_cpus.size(); ++worker) {
            if (config.target_cpus[worker] == cpu) {
                tasks.push_back(bed_->make_target(limits, worker));
            }
        }
        return tasks;
    };
    for (const unsigned cpu : std::set(config.target_cpus.begin(), config.target_cpus.end())) {
        if (bed_ && cpu != config.cpus.front()) {
            cores_.emplace_back(cpu, config.yield_when_idle, [&] { return workers_on(cpu); });
        }
    }
    const auto clients = make_group(config.cpus.size());
    const auto servers = make_group(config.cpus.size());
    for (unsigned index = 0; index < config.cpus.size(); ++index) {
        cores_.emplace_back(config.cpus[index], config.yield_when_idle, [&] {
            std::vector<std::unique_ptr<task>> tasks = workers_on(config.cpus[index]);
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

std::vector<flow> rig::share_of_traffic(unsigned index) const {
    const auto count = static_cast<uint32_t>(settings_.cpus.size());
    const std::vector<wire::ip_prefix>& addresses = settings_.client.addresses;
    std::vector<flow> flows = flows_of(settings_);
    for (size_t i = 0; i < flows.size(); ++i) {
        load::client_settings& share = flows[i].traffic;
        share.connections = (share.connections + count - 1 - index) / count;
        share.per_second /= count;
        share.talk.bytes_per_second /= count;
        share.talk.exchanges_per_second /= count;
        // Each flow of rrul is on the next address.
        for (size_t own = 0; own < addresses.size(); ++own) {
            if (flows.size() == 1 || !bed_ || own == i % addresses.size()) {
                share.sources.push_back(addresses[own].address);
            }
        }
    }
    return flows;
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
