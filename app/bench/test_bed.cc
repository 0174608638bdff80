#include "app/bench/test_bed.h"

#include "drivers/eal/large_pages.h"
#include "tcp/stack.h"

namespace aceline::bench {
namespace {

constexpr uint32_t client_network = 0xc6120000;  // 198.18.0.0/16
constexpr uint32_t server_network = 0xc6130000;

wire::ip_address host_on(uint32_t network, uint32_t host) {
    std::array<uint8_t, 4> octets{};
    wire::store32(octets.data(), network + host);
    return wire::ip_address::load_v4(octets.data());
}

class worker_target final : public task {
public:
    worker_target(const pipeline::settings& config, pipeline::worker_resources resources)
        : worker_(std::make_unique<pipeline::worker>(config, std::move(resources))), ports_(config.ports) {}

    size_t poll(instant now) override { return worker_->poll(now); }
    void add_to(run_totals& totals, const busy_time& spent, bool last) const override {
        if (last) {
            totals.add_counters("target", *worker_);
        }
        totals.target.busy_cycles += spent.busy_cycles;
        totals.target.busy_polls += spent.busy_polls;
        totals.target_flows += worker_->flow_count();
        totals.target_flow_bytes += worker_->tcp().memory().bytes_in_use();
        for (size_t port = 0; port < ports_.size(); ++port) {
            if (ports_[port].egress != aqm::settings{}) {
                add_queues(ports_[port].name, worker_->report_counters().ports[port].egress, totals);
            }
        }
    }

private:
    static void add_queues(const std::string& port, const aqm::egress_report& egress, run_totals& totals) {
        for (const aqm::queue_report& queue : egress.queues) {
            queue_totals& sums = totals.queues[port + ' ' + std::string(queue.name)];
            sums.ce_marks += queue.value("ce_marks");
            sums.sce_marks += queue.value("sce_marks");
            sums.delay += queue.delay;
            for (const counter_sample& counter : queue.counters) {
                sums.drops += counter.name.starts_with("drop_") ? counter.value : 0;
            }
        }
    }

    std::unique_ptr<pipeline::worker> worker_;
    std::vector<pipeline::port_settings> ports_;
};

// The least that a device between two ports can do: new MAC addresses, and out of the other port.
class forwarder final : public task {
public:
    struct way {
        pipeline::port_attachment from;
        pipeline::port_attachment to;
        wire::mac_address next_hop;
        std::array<rte_mbuf*, 32> burst{};
        std::span<rte_mbuf*> unsent;
    };

    forwarder(const way& up, const way& down) : ways_{up, down} {}
    ~forwarder() override {
        for (const way& each : ways_) {
            rte_pktmbuf_free_bulk(each.unsent.data(), static_cast<unsigned>(each.unsent.size()));
        }
    }

    size_t poll(instant /*now*/) override { return forward(ways_[0]) + forward(ways_[1]); }
    void add_to(run_totals& totals, const busy_time& spent, bool /*last*/) const override {
        totals.target = spent;
    }

private:
    static size_t forward(way& path) {
        if (path.unsent.empty()) {
            path.unsent = std::span(path.burst).first(path.from.queue->receive(path.burst));
            for (const rte_mbuf* frame : path.unsent) {
                __builtin_prefetch(packet::data_of(*frame), 1);
            }
            for (const rte_mbuf* frame : path.unsent) {
                wire::store_raw(packet::data_of(*frame), std::array{path.next_hop, path.to.mac});
            }
        }
        const size_t sent = path.unsent.empty() ? 0 : path.to.queue->transmit(path.unsent);
        path.unsent = path.unsent.subspan(sent);
        return sent;
    }

    std::array<way, 2> ways_;
};

}  // namespace

test_bed::test_bed(const settings& config, packet::pool& buffers)
    : settings_(config),
      buffers_(buffers),
      lan_(0, buffers, !config.software_checksums, static_cast<uint16_t>(config.target_cpus.size())),
      wan_(1, buffers, !config.software_checksums, static_cast<uint16_t>(config.target_cpus.size())),
      workers_(
          pipeline::make_worker_group(static_cast<unsigned>(config.target_cpus.size()), 2, secret{{1, 2}})) {
    // Enough ports for every connection, and for those that churn leaves in TIME-WAIT.
    const uint32_t address_count = config.traffic.connections / 32768 + (config.traffic.total != 0 ? 8 : 1);
    for (uint32_t i = 0; i < std::max(address_count, config.clients); ++i) {
        settings_.client.addresses.push_back({host_on(client_network, 2 + i), 16});
    }
    for (uint32_t i = 0; i < address_count; ++i) {
        proxy_sources_.push_back({host_on(server_network, 1 + i), 16});
    }
    const wire::ip_address server = host_on(server_network, 0xfffe);
    const wire::ip_address front = host_on(client_network, 1);
    settings_.server.addresses = {{server, 16}};
    settings_.client.gateways = {front};
    settings_.server.gateways = {proxy_sources_.front().address};
    settings_.traffic.servers = {{config.target == built_in::proxy ? front : server, config.server_port}};
}

std::vector<net::static_neighbour> test_bed::neighbours_of(bool client) const {
    if (settings_.target == built_in::proxy) {
        return {};
    }
    const bool routed = settings_.target == built_in::forwarder;
    const ring_cable& near = client ? lan_ : wan_;
    const ring_cable& far = client ? wan_ : lan_;
    return {{(client ? settings_.client : settings_.server).gateways.front(),
             routed ? near.end(1).mac : far.end(0).mac}};
}

pipeline::settings test_bed::appliance_settings(const tcp::limits& limits) const {
    const tcp::profile& profile = settings_.traffic.profile;
    pipeline::settings made{
        .ports = {{"lan", settings_.mtu, settings_.egress[0]}, {"wan", settings_.mtu, settings_.egress[1]}},
        .limits = limits};
    if (settings_.target == built_in::proxy) {
        made.net.interfaces = {{.port = 0, .addresses = {{settings_.traffic.servers.front().address, 16}}},
                               {.port = 1, .addresses = proxy_sources_}};
    } else {
        made.services.inline_mode = {.sides = {{{0, profile}, {1, profile}}}};
    }
    for (const auto& [name, traffic] : flows_of(settings_)) {
        const wire::endpoint front = traffic.servers.front();
        if (settings_.target == built_in::inline_split) {
            made.services.inline_mode->intercept.push_back(
                {.ports = {{front.port, front.port}}, .profiles = {traffic.profile, traffic.profile}});
        } else if (settings_.target == built_in::proxy) {
            service::proxy_settings proxy{
                .servers = {{settings_.server.addresses.front().address, front.port}},
                .server = traffic.profile};
            for (const wire::ip_prefix& source : proxy_sources_) {
                proxy.sources.push_back(source.address);
            }
            made.services.listeners.push_back({name, front, traffic.profile, proxy});
        }
    }
    return made;
}

std::unique_ptr<task> test_bed::make_target(const tcp::limits& limits, unsigned worker) const {
    if (settings_.target == built_in::forwarder) {
        return std::make_unique<forwarder>(forwarder::way{lan_.end(1), wan_.end(1), wan_.end(0).mac},
                                           forwarder::way{wan_.end(1), lan_.end(1), lan_.end(0).mac});
    }
    return std::make_unique<worker_target>(
        appliance_settings(limits),
        pipeline::worker_resources{.group = workers_,
                                   .index = worker,
                                   .buffers = &buffers_,
                                   .ports = {lan_.end(1, worker), wan_.end(1, worker)},
                                   .memory = &drivers::large_page_memory()});
}

}  // namespace aceline::bench
