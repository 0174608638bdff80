#include "app/sim/topology.h"

#include <fmt/format.h>

#include <algorithm>

namespace aceline::sim {
namespace {

constexpr uint16_t lan = 0;
constexpr uint16_t wan = 1;

// What a path can have under way at its bottleneck's rate, which a receiver may also have to hold, and what
// the queues that form take.
uint64_t frames_on(const emulated::link_settings& first, const aqm::settings& port,
                   const emulated::link_settings& second, duration rtt, uint32_t frame_size) {
    uint64_t frames = 0;
    bit_rate slowest;
    for (const auto& [rate, queue] :
         {std::pair{first.rate, &first.queue}, {port.rate, &port}, {second.rate, &second.queue}}) {
        if (rate && (!slowest || rate < slowest)) {
            slowest = rate;
            frames += std::min<uint64_t>(queue->limit, rate.bytes_in(queue->buffer) / frame_size);
        }
    }
    return frames + 3 * slowest.bytes_in(rtt) / frame_size;
}

// A pool takes time to make in proportion to its size, so it is no larger than it may need to be.
uint32_t buffers_for(const scenario& plan) {
    constexpr uint64_t step = 1U << 16;
    uint32_t frame_size = std::min<uint16_t>({plan.access_mtu, plan.core_mtu, 1500});
    for (const flood& each : plan.floods) {
        frame_size = std::min(frame_size, each.packet_size);
    }
    const auto frames_in = [&](const conditions& state) {
        const duration rtt =
            state.access.up.delay + state.access.down.delay + state.core.up.delay + state.core.down.delay;
        return frames_on(state.access.up, state.wan_egress, state.core.up, rtt, frame_size) +
               frames_on(state.core.down, state.lan_egress, state.access.down, rtt, frame_size);
    };
    uint64_t frames = frames_in(plan.initial);
    for (const change& later : plan.changes) {
        frames = std::max(frames, frames_in(later.to));
    }
    const uint64_t held = plan.appliance.role == role::none ? 0 : plan.appliance.limits.buffers;
    return static_cast<uint32_t>(
        std::min((std::max(held, frames) + frames / 2 + 8192) / step + 1, uint64_t{16}) * step - 1);
}

uint32_t table_size_for(const scenario& plan) {
    uint64_t connections = 256;
    for (const flow& traffic : plan.flows) {
        connections += traffic.client.total > traffic.client.connections ? 16384 : 0;
        connections += uint64_t{2} * traffic.client.connections;
    }
    return static_cast<uint32_t>(std::min<uint64_t>(connections, 1U << 22));
}

}  // namespace

size_t megabytes_for(const scenario& plan) {
    constexpr size_t spare = 64;
    return spare + (emulated::shared_buffers::footprint(buffers_for(plan),
                                                        std::max(plan.access_mtu, plan.core_mtu)) >>
                    20);
}

topology::topology(const scenario& plan) : plan_(plan), network_(plan.seed, {.buffers = buffers_for(plan)}) {
    add_nodes();
    introduce_neighbours();
    add_links();
}

wire::ip_address topology::address(int subnet, size_t host) const {
    return wire::parse_ip_address(plan_.ipv6 ? fmt::format("2001:db8:{}::{}", subnet, host)
                                             : fmt::format("198.18.{}.{}", subnet, host))
        .value();
}

wire::ip_address topology::client_address(size_t node) const {
    return address(0, 2 + node);
}

wire::ip_address topology::server_address() const {
    return address(1, 2);
}

wire::endpoint topology::target_of(size_t flow) const {
    return {plan_.appliance.role == role::proxy ? address(0, 1) : server_address(),
            static_cast<uint16_t>(first_port + flow)};
}

bool topology::splits(const flow& traffic) const {
    return plan_.appliance.role == role::proxy ||
           (plan_.appliance.role == role::inline_split && traffic.split);
}

// A host's prefix covers both subnets, so that it needs no router.
pipeline::settings topology::host(const wire::ip_address& own, uint16_t mtu) const {
    pipeline::settings made{.ports = {{.name = "host", .mtu = mtu}}};
    made.net.interfaces = {{.addresses = {{own, static_cast<uint8_t>(plan_.ipv6 ? 32 : 15)}}}};
    made.limits.flows = made.limits.half_open = made.limits.time_wait = table_size_for(plan_);
    return made;
}

pipeline::settings topology::appliance_settings() const {
    const sim::appliance& box = plan_.appliance;
    pipeline::settings made{.ports = {{"lan", plan_.access_mtu, plan_.initial.lan_egress},
                                      {"wan", plan_.core_mtu, plan_.initial.wan_egress}},
                            .limits = box.limits};
    // A table that can never fill need be no larger than this, and is made sooner.
    made.limits.time_wait = std::min(made.limits.time_wait, 2 * table_size_for(plan_));
    made.limits.flows = std::min(made.limits.flows, table_size_for(plan_));
    if (box.role == role::proxy) {
        const auto length = static_cast<uint8_t>(plan_.ipv6 ? 64 : 24);
        made.net.interfaces = {{.port = lan, .addresses = {{address(0, 1), length}}},
                               {.port = wan, .addresses = {{address(1, 1), length}}}};
    } else {
        made.services.inline_mode = {.sides = {{{lan, box.access}, {wan, box.core}}}};
    }
    for (size_t i = 0; i < plan_.flows.size(); ++i) {
        const wire::endpoint front = target_of(i);
        if (box.role == role::proxy) {
            const service::proxy_settings proxy{.servers = {{server_address(), front.port}},
                                                .server = box.core};
            made.services.listeners.push_back({plan_.flows[i].name, front, box.access, proxy});
        } else if (plan_.flows[i].split) {
            made.services.inline_mode->intercept.push_back({.ports = {{front.port, front.port}}});
        }
    }
    return made;
}

void topology::add_nodes() {
    const emulated::node_options options{.poll_interval = plan_.poll_interval};
    for (const flow& traffic : plan_.flows) {
        clients_.emplace(traffic.extra_rtt, nullptr);
    }
    if (clients_.empty()) {
        clients_.emplace(0s, nullptr);
    }
    size_t count = 0;
    for (auto& [extra_rtt, node] : clients_) {
        node = &network_.add_node(host(client_address(count++), plan_.access_mtu), options);
    }
    if (plan_.appliance.role != role::none) {
        appliance_ = &network_.add_node(
            appliance_settings(), {.workers = plan_.appliance.workers, .poll_interval = plan_.poll_interval});
    }
    servers_ = &network_.add_node(host(server_address(), plan_.core_mtu), options);
}

// Static neighbours keep address resolution out of the completion times.
void topology::introduce_neighbours() {
    std::vector<net::static_neighbour> everyone{{server_address(), servers_->port().mac()}};
    std::vector<emulated::node*> nodes{servers_};
    for (const auto& [extra_rtt, node] : clients_) {
        everyone.push_back({client_address(nodes.size() - 1), node->port().mac()});
        nodes.push_back(node);
    }
    if (plan_.appliance.role == role::proxy) {
        everyone.push_back({address(0, 1), appliance_->port(lan).mac()});
        everyone.push_back({address(1, 1), appliance_->port(wan).mac()});
        nodes.push_back(appliance_);
    }
    for (emulated::node* node : nodes) {
        pipeline::settings knowing = node->settings();
        knowing.net.neighbours = everyone;
        node->reconfigure(knowing);
    }
}

void topology::add_links() {
    emulated::link_end* client_side = &clients_.begin()->second->port();
    if (clients_.rbegin()->first > 0s) {
        emulated::ethernet_switch& hub = network_.add_switch();
        for (const auto& [extra_rtt, node] : clients_) {
            network_.connect(node->port(), hub.add_port(), {.delay = extra_rtt / 2});
        }
        client_side = &hub.add_port();
    }
    emulated::ethernet_switch* middle = appliance_ == nullptr ? &network_.add_switch() : nullptr;
    emulated::link_end& lan_side = middle != nullptr ? middle->add_port() : appliance_->port(lan);
    emulated::link_end& wan_side = middle != nullptr ? middle->add_port() : appliance_->port(wan);
    const conditions& first = plan_.initial;
    access_ = &network_.connect(*client_side, lan_side, first.access.up, first.access.down);
    core_ = &network_.connect(wan_side, servers_->port(), first.core.up, first.core.down);
}

void topology::apply(const conditions& next) {
    access_->forward.reconfigure(next.access.up);
    access_->backward.reconfigure(next.access.down);
    core_->forward.reconfigure(next.core.up);
    core_->backward.reconfigure(next.core.down);
    if (appliance_ != nullptr) {
        pipeline::settings changed = appliance_->settings();
        changed.ports[lan].egress = next.lan_egress;
        changed.ports[wan].egress = next.wan_egress;
        appliance_->reconfigure(changed);
    }
}

uint64_t topology::frames_above_mtu() {
    uint64_t total = servers_->port().sent_above_mtu();
    for (const auto& [extra_rtt, node] : clients_) {
        total += node->port().sent_above_mtu();
    }
    if (appliance_ != nullptr) {
        total += appliance_->port(lan).sent_above_mtu() + appliance_->port(wan).sent_above_mtu();
    }
    return total;
}

}  // namespace aceline::sim
