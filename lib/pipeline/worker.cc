#include "pipeline/worker.h"

#include <algorithm>
#include <stdexcept>

#include "aqm/traffic_class.h"
#include "pipeline/inline_input.h"
#include "pipeline/shutdown.h"
#include "pipeline/snapshot.h"
#include "subscribers/store.h"

namespace aceline::pipeline {
namespace {

// What a key is derived for.
enum purpose : uint8_t { for_tcp, for_queue_hashes, for_queue_seeds, for_strays };

std::vector<net::link> links_of(const settings& config, const worker_resources& resources) {
    std::vector<net::link> links;
    links.reserve(config.ports.size());
    for (size_t i = 0; i < config.ports.size(); ++i) {
        links.push_back({resources.ports.at(i).mac, config.ports[i].mtu});
    }
    return links;
}

// TCP's limit on buffers must be reached before the pool is empty, because only TCP can tell which
// connections to slow down or reset.
tcp::limits limits_within(const packet::pool& buffers, tcp::limits config) {
    config.buffers = std::min(config.buffers, buffers.size() - std::min(buffers.size() / 4, 1024U));
    return config;
}

}  // namespace

class worker_group {
public:
    worker_group(unsigned workers, size_t ports, const secret& group_key,
                 std::span<std::byte> split_flow_record, bool after_upgrade)
        : key(group_key),
          rings(workers),
          budgets(ports),
          services(service::make_shared_state(split_flow_record, after_upgrade)) {
        std::ranges::generate(budgets, aqm::make_shared_budget);
    }

    // The rates of circuits and nodes take effect here. The rest does as each worker applies it.
    std::vector<aqm::prepared_egress> prepare_queues(const settings& config) const {
        const subscribers::settings& wanted = config.subscribers;
        const auto directory = circuits->update(wanted.network);
        std::vector<aqm::prepared_egress> queues;
        for (size_t i = 0; i < config.ports.size(); ++i) {
            const aqm::circuit_source source{circuits, directory,
                                             i == wanted.port ? subscribers::down : subscribers::up};
            queues.push_back(aqm::prepare_egress(config.ports[i].egress, *budgets.at(i),
                                                 wanted.network ? source : aqm::circuit_source{}));
        }
        return queues;
    }

    secret key;
    std::shared_ptr<subscribers::store> circuits = std::make_shared<subscribers::store>();
    std::vector<handover_ring> rings;
    std::vector<std::shared_ptr<aqm::shared_budget>> budgets;
    std::shared_ptr<service::shared_state> services;
    std::unique_ptr<wire::stray_legs> strays;
    size_t restored_bytes = 0;  // that each worker may expect
};

std::shared_ptr<worker_group> make_worker_group(unsigned workers, size_t ports, const secret& key,
                                                std::span<std::byte> split_flow_record) {
    return std::make_shared<worker_group>(workers, ports, key, split_flow_record, false);
}

std::shared_ptr<worker_group> make_worker_group(unsigned workers, size_t ports, const snapshot_header& from,
                                                std::span<std::byte> split_flow_record) {
    auto group = std::make_shared<worker_group>(workers, ports, from.key, split_flow_record, true);
    if (workers > 1) {
        group->strays = std::make_unique<wire::stray_legs>(from.most_flows, from.key.derive(for_strays));
    }
    group->restored_bytes = from.memory_bytes / workers;
    return group;
}

const secret& key_of(const worker_group& group) {
    return group.key;
}

service::server_board& servers_of(worker_group& group) {
    return service::servers_of(*group.services);
}

std::vector<subscribers::store*> subscribers_of(worker_group& group) {
    std::vector<subscribers::store*> stores{group.circuits.get()};
    for (const auto& budget : group.budgets) {
        stores.push_back(&aqm::own_subscribers_of(*budget));
    }
    return stores;
}

struct prepared_settings {
    std::shared_ptr<const settings> config;
    net::stack::prepared net;
    std::shared_ptr<service::host::prepared> services;
    std::vector<aqm::prepared_egress> queues;
};

uint32_t worker_buffers(const settings& config) {
    return config.limits.buffers + handover_ring::slots + fragment_input::most_buffers +
           static_cast<uint32_t>(config.ports.size() * (port_output::backlog_size + burst_size));
}

class worker::stages {
public:
    stages(const settings& config, worker_resources given)
        : resources(std::move(given)),
          level(*resources.buffers),
          handover(resources.group->rings, resources.index, resources.group->strays.get(), counts),
          out(make_ports(config), &net, resources.group->key.derive(for_queue_hashes)),
          net(config.net, links_of(config, resources), handover.place(), *resources.buffers, out),
          // Every worker has the same keys, so that after an upgrade any can redeem a SYN cookie.
          tcp(limits_within(*resources.buffers, config.limits),
              resources.group->key.derive(for_tcp).derive(0), *resources.buffers, out, *resources.memory),
          services(config.services, resources.group->services, handover.place(), tcp, net, out,
                   links_of(config, resources)),
          parts{tcp, net, services, handover, *resources.buffers, level, counts, activities},
          tcp_in(parts),
          fragments(parts),
          host_in(parts, tcp_in, fragments) {
        assign_roles(config);
        share_rates(config);
        tcp.memory().reserve(resources.group->restored_bytes);
    }

    // The probes of orphans and the resets that they draw may take about half of the slowest port.
    void share_rates(const settings& config) {
        constexpr uint64_t bytes_per_probe = 180;
        duration spacing = 100us;
        rate_shares.clear();
        for (const port_settings& port : config.ports) {
            const bit_rate share{port.egress.rate.bits_per_second / handover.place().count};
            rate_shares.push_back(share);
            spacing = share ? std::max(spacing, share.time_for(bytes_per_probe)) : spacing;
        }
        services.set_probe_spacing(spacing);
    }

    void set_time(instant now) {
        out.set_time(now);
        tcp.set_time(now);
    }

    void assign_roles(const settings& config) {
        out.charge_uploads_from(
            config.subscribers.network ? std::optional(config.subscribers.port) : std::nullopt, tcp.table());
        fragments.clear();
        inline_in.clear();
        inline_in.resize(config.ports.size());
        ports.clear();
        for (size_t i = 0; i < config.ports.size(); ++i) {
            ports.push_back({static_cast<uint16_t>(i), config.ports[i].mtu, resources.ports[i],
                             config.ports[i].egress.sce_boundary});
        }
        for (const net::interface_settings& interface : config.net.interfaces) {
            ports.at(interface.port).has_addresses |= !interface.addresses.empty();
        }
        if (const auto& wire = config.services.inline_mode) {
            for (size_t side = 0; side < 2; ++side) {
                const ingress_port& port = ports.at(wire->sides[side].port);
                const uint16_t other = wire->sides[1 - side].port;
                inline_in[port.index] = std::make_unique<inline_input>(
                    parts, port, other, config.ports.at(other).egress.rate, out, tcp_in, host_in, fragments);
            }
        }
    }

    // Each step is taken for all ports before the next, so that their waits for memory overlap.
    size_t receive() {
        size_t received = 0;
        for (ingress_port& port : ports) {
            port.arrived = std::span(port.room).first(port.attachment.queue->receive(port.room));
            received += port.arrived.size();
            std::ranges::for_each(port.arrived, prefetch_to_write);
        }
        if (received == 0) {
            return 0;
        }
        for (const ingress_port& port : ports) {
            uint64_t bytes = 0;
            for (const rte_mbuf* frame : port.arrived) {
                bytes += frame->pkt_len;
                prefetch_headers(*frame);
            }
            out.port(port.index).counts().add(port_counter::rx_packets, port.arrived.size());
            out.port(port.index).counts().add(port_counter::rx_bytes, bytes);
        }
        for (const ingress_port& port : ports) {
            if (port.arrived.empty()) {
                continue;
            }
            if (tap != nullptr) [[unlikely]] {
                tap->on_frames(port.index, false, port.arrived, out.now());
            }
            if (port.sce_boundary) [[unlikely]] {
                for (rte_mbuf* frame : port.arrived) {
                    aqm::bleach_sce_dscp(*frame);
                }
            }
            out.port(port.index).egress().observe(port.arrived, out.now());
            level.measure();
            receive_burst(port, port.arrived);
        }
        return received;
    }

    // Up to one burst for each port, which is as much as another worker can hand over in one of its polls.
    size_t receive_handed_over() {
        size_t handled = 0;
        std::array<handed_frame, burst_size> handed;
        for (size_t round = 0; round < ports.size() && handover.has_arrivals(); ++round) {
            const size_t count = handover.receive(handed);
            for (const handed_frame& next : std::span(handed).first(count)) {
                prefetch_headers(*next.frame);
            }
            level.measure();
            dispatch(std::span(handed).first(count));
            handled += count;
        }
        return handled;
    }

    worker_resources resources;
    stage_counters counts;
    pool_level level;
    pipeline::handover handover;
    output out;
    net::stack net;
    tcp::stack tcp;
    service::host services;
    std::vector<activity*> activities;
    context parts;
    delivery tcp_in;
    fragment_input fragments;
    host_input host_in;
    std::vector<ingress_port> ports;
    std::vector<std::unique_ptr<inline_input>> inline_in;  // by port; null for one that is not inline
    frame_tap* tap = nullptr;
    std::vector<bit_rate> rate_shares;  // by port: its shaper's rate over the number of workers
    std::optional<shutdown> closing;
    earlier_report before_upgrade;

private:
    std::vector<std::unique_ptr<port_output>> make_ports(const settings& config) {
        std::vector<std::unique_ptr<port_output>> made;
        made.reserve(config.ports.size());
        const secret seeds = resources.group->key.derive(for_queue_seeds).derive(resources.index);
        const std::vector<aqm::prepared_egress> queues = resources.group->prepare_queues(config);
        for (size_t i = 0; i < config.ports.size(); ++i) {
            made.push_back(std::make_unique<port_output>(static_cast<uint16_t>(i), config.ports[i].mtu,
                                                         resources.ports.at(i), queues[i],
                                                         resources.group->budgets.at(i), seeds.hash(i),
                                                         *resources.buffers, counts, *resources.memory));
        }
        return made;
    }

    void receive_burst(const ingress_port& port, frame_span frames) {
        if (inline_input* input = inline_in[port.index].get()) {
            input->receive(frames);
        } else {
            host_in.receive(port, frames);
        }
    }

    void overhear(uint16_t port, packet::buffer frame) {
        net.overhear(port, *frame, out.now());
        if (inline_in[port] != nullptr) {
            inline_in[port]->overhear(*frame);
        }
    }

    void dispatch(std::span<const handed_frame> handed) {
        std::array<rte_mbuf*, burst_size> run;
        size_t size = 0;
        for (size_t i = 0; i < handed.size(); ++i) {
            const handed_frame& next = handed[i];
            if (next.what == handed_frame::kind::received) {
                run[size++] = next.frame;
            } else if (next.what == handed_frame::kind::steered_fragment) {
                inline_in[next.port]->receive_steered_fragment(next.frame);
            } else {
                overhear(next.port, packet::buffer(next.frame));
            }
            if (size != 0 && (i + 1 == handed.size() || handed[i + 1].port != next.port ||
                              handed[i + 1].what != next.what)) {
                out.port(next.port).egress().observe({run.data(), size}, out.now());
                receive_burst(ports[next.port], {run.data(), std::exchange(size, 0)});
            }
        }
    }
};

worker::worker(const settings& config, worker_resources resources)
    : stages_(std::make_unique<stages>(config, std::move(resources))) {}

worker::~worker() = default;

size_t worker::poll(instant now) {
    stages& all = *stages_;
    all.set_time(now);
    size_t handled = all.receive();
    if (all.handover.place().count > 1) {
        all.handover.flush();
        handled += all.receive_handed_over();
        all.handover.flush();  // a fragment may be handed over twice
    }
    all.fragments.poll(now);
    all.net.poll(now);
    all.services.poll(now);
    for (activity* extra : all.activities) {
        extra->poll(now);
    }
    handled += all.tcp.flush();
    for (const auto& port : all.out.ports()) {
        handled += port->flush(now);
    }
    return handled;
}

instant worker::next_deadline() const {
    const stages& all = *stages_;
    if (all.handover.has_arrivals()) {
        return all.out.now();
    }
    instant next = std::min({all.tcp.next_deadline(), all.net.next_deadline(), all.services.next_deadline(),
                             all.fragments.next_deadline()});
    for (const activity* extra : all.activities) {
        next = std::min(next, extra->next_deadline());
    }
    for (const auto& port : all.out.ports()) {
        next = std::min({next, port->next_deadline(all.out.now()), port->next_upkeep()});
    }
    return next;
}

void worker::reconfigure(const settings& config, instant now) {
    apply(*prepare(std::make_shared<const settings>(config)), now);
}

std::shared_ptr<prepared_settings> worker::prepare(std::shared_ptr<const settings> config) const {
    const settings& wanted = *config;
    return std::make_shared<prepared_settings>(prepared_settings{
        std::move(config), stages_->net.prepare(wanted.net), stages_->services.prepare(wanted.services),
        stages_->resources.group->prepare_queues(wanted)});
}

void worker::apply(prepared_settings& change, instant now) {
    stages& all = *stages_;
    const settings& config = *change.config;
    all.set_time(now);
    for (size_t i = 0; i < all.ports.size(); ++i) {
        all.out.ports()[i]->reconfigure(change.queues.at(i), now);
    }
    all.net.apply(config.net, change.net);
    all.tcp.reconfigure(limits_within(*all.resources.buffers, config.limits));
    all.services.apply(*change.services);
    all.assign_roles(config);
    all.share_rates(config);
}

void worker::drain() {
    stages_->services.drain();
}

void worker::begin_shutdown(const shutdown_options& options) {
    stages& all = *stages_;
    if (!all.closing) {
        attach(&all.closing.emplace(options, all.rate_shares, all.tcp, all.services, all.out));
    }
}

shutdown_progress worker::shutdown_so_far() const {
    return stages_->closing ? stages_->closing->progress() : shutdown_progress{};
}

uint64_t worker::count_flows(uint64_t cursor, service::flow_census& census) {
    return service::count_flows(stages_->services, cursor, census);
}

bool worker::send_queued(instant now) {
    bool empty = true;
    for (const auto& port : stages_->out.ports()) {
        port->flush(now);
        empty = empty && port->next_deadline(now) == never;
    }
    return empty;
}

void worker::freeze(const std::function<void(wire::bytes)>& sink) {
    stages& all = *stages_;
    all.tcp.flush();
    pipeline::freeze({all.tcp, all.services, place()}, report_counters(), sink);
}

service::restored_flows worker::restore(const inheritance& from, const settings& config, instant now) {
    stages& all = *stages_;
    all.set_time(now);
    return pipeline::restore({all.tcp, all.services, place()}, from, config, all.resources.ports,
                             all.before_upgrade);
}

worker_report worker::report() const {
    worker_report made = report_counters();
    made.servers = stages_->services.servers();
    return made;
}

worker_report worker::report_counters() const {
    const stages& all = *stages_;
    worker_report made;
    all.counts.malformed.append_to(made.counters, "wire");
    made.counters.erase(made.counters.begin());  // parse_status::ok is not counted
    all.counts.pipeline.append_to(made.counters, "pipeline");
    all.counts.offload.append_to(made.counters, "offload");
    all.net.append_counters(made.counters);
    all.tcp.append_counters(made.counters);
    all.services.append_counters(made.counters);
    for (const auto& port : all.out.ports()) {
        made.ports.push_back(port->report());
    }
    all.before_upgrade.add_to(made);
    return made;
}

uint64_t worker_report::value(std::string_view group, std::string_view name) const {
    std::optional<uint64_t> total;
    const auto add = [&](const std::vector<counter_sample>& samples) {
        for (const counter_sample& sample : samples) {
            if (sample.group == group && sample.name == name) {
                total = total.value_or(0) + sample.value;
            }
        }
    };
    add(counters);
    for (const port_report& port : ports) {
        add(port.counters);
        add(port.egress.counters);
    }
    if (!total) {
        throw std::out_of_range("no counter " + std::string(group) + "." + std::string(name));
    }
    return *total;
}

size_t worker::flow_count() const {
    return stages_->services.flow_count();
}

std::vector<subscribers::address_report> worker::busiest_others() const {
    std::vector<subscribers::address_report> found;
    for (const auto& port : stages_->out.ports()) {
        port->egress().append_busiest_others(found);
    }
    return found;
}

void worker::publish_usage() {
    for (const auto& port : stages_->out.ports()) {
        port->egress().publish_usage();
    }
}

uint64_t worker::list_flows(uint64_t cursor, size_t most, std::vector<service::flow_report>& flows) const {
    return stages_->services.list_flows(cursor, most, flows);
}

void worker::observe_flows(service::flow_observer* observer) {
    stages_->services.observe_flows(observer);
}

void worker::set_tap(frame_tap* tap) {
    stages_->tap = tap;
    for (const auto& port : stages_->out.ports()) {
        port->set_tap(tap);
    }
}

void worker::attach(activity* extra) {
    detach(extra);
    stages_->activities.push_back(extra);
}

void worker::detach(activity* extra) {
    std::erase(stages_->activities, extra);
}

tcp::stack& worker::tcp() {
    return stages_->tcp;
}

net::stack& worker::net() {
    return stages_->net;
}

wire::worker_place worker::place() const {
    return stages_->handover.place();
}

}  // namespace aceline::pipeline
