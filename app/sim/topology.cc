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
        uint64_t of_subscribers = 0;
        if (state.plans != nullptr) {
            of_subscribers =
                uint64_t{state.lan_egress.limit + state.wan_egress.limit} * plan.appliance.workers;
        }
        for (const auto& [node, link] : state.node_links) {
            const duration longer = rtt + link.up.delay + link.down.delay;
            of_subscribers += frames_on(link.up, {}, {}, longer, frame_size) +
                              frames_on(link.down, {}, {}, longer, frame_size);
        }
        return of_subscribers + frames_on(state.access.up, state.wan_egress, state.core.up, rtt, frame_size) +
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

wire::ip_address address_of_host(bool ipv6, int subnet, size_t host) {
    return wire::parse_ip_address(ipv6 ? fmt::format("2001:db8:{}::{}", subnet, host)
                                       : fmt::format("198.18.{}.{}", subnet, host))
        .value();
}

// With clients at any address, all others are on the clients' side.
wire::ip_prefix servers_subnet(bool ipv6) {
    return {address_of_host(ipv6, 1, 1), static_cast<uint8_t>(ipv6 ? 126 : 30)};
}

bool needs_tree(const scenario& plan) {
    const auto has_address = [](const auto& traffic) { return traffic.address.has_value(); };
    return !plan.initial.node_links.empty() || std::ranges::any_of(plan.flows, has_address) ||
           std::ranges::any_of(plan.floods, has_address);
}

}  // namespace

size_t megabytes_for(const scenario& plan) {
    constexpr size_t spare = 64;
    return spare + (emulated::shared_buffers::footprint(buffers_for(plan),
                                                        std::max(plan.access_mtu, plan.core_mtu)) >>
                    20);
}

topology::topology(const scenario& plan)
    : plan_(plan), has_tree_(needs_tree(plan)), network_(plan.seed, {.buffers = buffers_for(plan)}) {
    add_nodes();
    introduce_neighbours();
    add_links();
}

wire::ip_address topology::address(int subnet, size_t host) const {
    return address_of_host(plan_.ipv6, subnet, host);
}

wire::ip_address topology::usual_client(bool ipv6) {
    return address_of_host(ipv6, 0, 2);
}

bool topology::is_taken(const wire::ip_address& address) {
    return address == address_of_host(!address.is_v4(), 0, 1) ||
           servers_subnet(!address.is_v4()).contains(address);
}

emulated::link& topology::link_of(const wire::ip_address& client) {
    emulated::link* own = has_tree_ ? tree_.route_to(client) : nullptr;
    return own != nullptr ? *own : *access_;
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
    made.net.interfaces = {{.addresses = {{own, static_cast<uint8_t>(has_tree_    ? 0
                                                                     : plan_.ipv6 ? 32
                                                                                  : 15)}}}};
    made.limits.flows = made.limits.half_open = made.limits.time_wait = table_size_for(plan_);
    return made;
}

pipeline::settings topology::appliance_settings() const {
    const sim::appliance& box = plan_.appliance;
    pipeline::settings made{.ports = {{"lan", plan_.access_mtu, plan_.initial.lan_egress},
                                      {"wan", plan_.core_mtu, plan_.initial.wan_egress}},
                            .limits = box.limits};
    made.subscribers = {plan_.initial.plans, lan};
    made.services.circuit_profiles = box.circuit_profiles;
    // A table that can never fill need be no larger than this, and is made sooner.
    made.limits.time_wait = std::min(made.limits.time_wait, 2 * table_size_for(plan_));
    made.limits.flows = std::min(made.limits.flows, table_size_for(plan_));
    if (box.role == role::proxy) {
        const auto length = static_cast<uint8_t>(plan_.ipv6 ? 64 : 24);
        made.net.interfaces = {{.port = lan, .addresses = {{address(0, 1), length}}},
                               {.port = wan, .addresses = {{address(1, 1), length}}}};
        if (has_tree_) {
            made.net.interfaces[lan].addresses[0].length = 0;
            made.net.interfaces[wan].addresses[0] = servers_subnet(plan_.ipv6);
        }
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
        clients_.try_emplace({traffic.address, traffic.extra_rtt});
    }
    if (clients_.empty()) {
        clients_.try_emplace({});
    }
    size_t next_host = 2;
    for (auto& [key, client] : clients_) {
        while (std::ranges::count(plan_.flows, address(0, next_host), &flow::address) != 0) {
            ++next_host;
        }
        client.address = key.first ? *key.first : address(0, next_host++);
        client.node = &network_.add_node(host(client.address, plan_.access_mtu), options);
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
    for (const auto& [key, client] : clients_) {
        everyone.push_back({client.address, client.node->port().mac()});
        nodes.push_back(client.node);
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

// Returns where the access link ends.
emulated::link_end& topology::join_clients() {
    if (has_tree_) {
        tree_.build(network_, plan_.initial);
        for (const auto& [key, client] : clients_) {
            last_hops_.push_back(
                &network_
                     .connect(client.node->port(), tree_.port_for(client.address), {.delay = key.second / 2})
                     .backward);
        }
        return tree_.top();
    }
    if (clients_.rbegin()->first.second == 0s) {
        return clients_.begin()->second.node->port();
    }
    emulated::ethernet_switch& hub = network_.add_switch();
    for (const auto& [key, client] : clients_) {
        network_.connect(client.node->port(), hub.add_port(), {.delay = key.second / 2});
    }
    return hub.add_port();
}

void topology::add_links() {
    emulated::link_end& client_side = join_clients();
    emulated::ethernet_switch* middle = appliance_ == nullptr ? &network_.add_switch() : nullptr;
    emulated::link_end& lan_side = middle != nullptr ? middle->add_port() : appliance_->port(lan);
    emulated::link_end& wan_side = middle != nullptr ? middle->add_port() : appliance_->port(wan);
    const conditions& first = plan_.initial;
    access_ = &network_.connect(client_side, lan_side, first.access.up, first.access.down);
    core_ = &network_.connect(wan_side, servers_->port(), first.core.up, first.core.down);
    if (!has_tree_) {
        last_hops_ = {&access_->backward};
    }
}

void topology::apply(const conditions& next) {
    access_->forward.reconfigure(next.access.up);
    access_->backward.reconfigure(next.access.down);
    core_->forward.reconfigure(next.core.up);
    core_->backward.reconfigure(next.core.down);
    tree_.apply(next);
    if (appliance_ != nullptr) {
        pipeline::settings changed = appliance_->settings();
        changed.ports[lan].egress = next.lan_egress;
        changed.ports[wan].egress = next.wan_egress;
        changed.subscribers.network = next.plans;
        appliance_->reconfigure(changed);
    }
}

uint64_t topology::frames_above_mtu() {
    uint64_t total = servers_->port().sent_above_mtu();
    for (const auto& [key, client] : clients_) {
        total += client.node->port().sent_above_mtu();
    }
    if (appliance_ != nullptr) {
        total += appliance_->port(lan).sent_above_mtu() + appliance_->port(wan).sent_above_mtu();
    }
    return total;
}

}  // namespace aceline::sim
