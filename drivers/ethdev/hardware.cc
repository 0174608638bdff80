#include "drivers/ethdev/hardware.h"

#include <spdlog/spdlog.h>

#include <map>
#include <thread>

#include "base/error.h"
#include "drivers/eal/cpus.h"
#include "drivers/eal/environment.h"
#include "drivers/eal/large_pages.h"
#include "drivers/ethdev/ethdev_port.h"
#include "drivers/ethdev/kernel_link.h"
#include "drivers/ethdev/vlan_port.h"
#include "drivers/kernel/kernel_port.h"
#include "packet/pool.h"
#include "pipeline/worker.h"
#include "runtime/clock.h"

namespace aceline::drivers {
namespace {

// A pool that does not run out while that many workers keep to their limits.
packet::pool::settings pool_for(const config::appliance& settings, size_t workers) {
    packet::pool::settings pool;
    size_t each = pipeline::worker_buffers(settings.pipeline) + 2 * size_t{pool.per_core_cache};
    for (const port_request& port : hardware::requests_of(settings)) {
        // Some drivers fill two receive rings, and an indirect mbuf that waits to be sent holds another.
        each += port.devices().size() * 2 * (port.device.rx_descriptors + port.device.tx_descriptors);
        pool.data_room = std::max(pool.data_room, port.data_room());
    }
    for (const pipeline::port_settings& port : settings.pipeline.ports) {
        each += aqm::most_frames(port.egress);
    }
    pool.buffers = static_cast<uint32_t>(std::min<size_t>(each * workers, INT32_MAX));
    return pool;
}

// Each packet socket on an interface gets every frame that arrives. Without the bypass, it also gets those
// that the other sockets send, which only a kernel port skips.
bool can_be_shared(const device_string& device) {
    return device.name().starts_with("kernel:") ||
           (device.name().starts_with("net_af_packet") && device.argument("qdisc_bypass") != "0");
}

std::unique_ptr<port_device> open_port(const port_request& request, std::span<const worker_memory> memory) {
    try {
        if (request.device.kernel_interface()) {
            return std::make_unique<kernel_port>(request.name, request.device, request.mtu, request.bridged,
                                                 memory);
        }
        return std::make_unique<ethdev_port>(request, memory);
    } catch (const input_error& error) {
        throw input_error("port " + request.name + ": " + error.what());
    } catch (const std::runtime_error& error) {
        throw std::runtime_error("port " + request.name + ": " + error.what());
    }
}

std::vector<int> nodes_of(const std::vector<unsigned>& cpus, const sysfs& system) {
    std::vector<int> nodes(cpus.size());
    std::ranges::transform(cpus, nodes.begin(), [&](unsigned cpu) { return system.numa_node_of_cpu(cpu); });
    return nodes;
}

std::map<int, size_t> count_by_node(const std::vector<int>& nodes) {
    std::map<int, size_t> workers;
    for (const int node : nodes) {
        ++workers[node];
    }
    return workers;
}

}  // namespace

std::vector<port_request> hardware::requests_of(const config::appliance& settings) {
    std::vector<port_request> requests;
    requests.reserve(settings.devices.size());
    for (size_t i = 0; i < settings.devices.size(); ++i) {
        requests.push_back(
            {settings.pipeline.ports[i].name, settings.devices[i], settings.pipeline.ports[i].mtu});
    }
    if (const auto& inline_mode = settings.pipeline.services.inline_mode) {
        for (const service::inline_side& side : inline_mode->sides) {
            requests[side.port].bridged = true;
        }
    }
    return requests;
}

eal_needs hardware::needs_of(const config::appliance& settings, const std::vector<unsigned>& cpus,
                             const sysfs& system) {
    eal_needs needs{.dpdk = settings.dpdk, .control_cpus = control_cpus(cpus)};
    for (const port_request& request : requests_of(settings)) {
        std::ranges::copy(request.devices(), std::back_inserter(needs.devices));
    }
    for (const auto& [node, workers] : count_by_node(nodes_of(cpus, system))) {
        constexpr size_t for_drivers_and_capture = size_t{64} << 20;
        needs.bytes_on_node[node] =
            packet::pool::footprint(pool_for(settings, workers)) + for_drivers_and_capture;
    }
    return needs;
}

hardware::hardware(const config::appliance& settings, const std::function<void()>& wait_for_ports)
    : cpus_(choose_worker_cpus(settings.dpdk.workers)) {
    const std::vector<port_request> requests = requests_of(settings);
    const eal_needs needs = needs_of(settings, cpus_, sysfs());
    nodes_ = nodes_of(cpus_, sysfs());
    const bool hugepages = start_eal(needs);
    needs_ = needs;
    hugepages_ = hugepages;
    has_bond_ = std::ranges::any_of(settings.devices, [](const auto& port) { return !port.bond.empty(); });
    if (!hugepages) {
        std::ranges::fill(nodes_, -1);
    }
    make_pools(settings);
    spdlog::info("{} packet buffers of {} bytes, on {}", counters().front().value, pools_[0]->data_room(),
                 hugepages ? "hugepages" : "ordinary pages");

    std::vector<worker_memory> memory;
    memory.reserve(cpus_.size());
    for (size_t worker = 0; worker < cpus_.size(); ++worker) {
        memory.push_back({pool_of_[worker]->raw(), nodes_[worker]});
    }
    if (wait_for_ports && (has_bond_ || !std::ranges::all_of(needs.devices, can_be_shared))) {
        wait_for_ports();
    }
    open_ports(requests, memory);
    on_reload(settings);
    // The kernel may take a second to report the carrier, and to send on it.
    if (std::ranges::any_of(ports_, &port_device::was_raised)) {
        wait_for_links(1500ms);
    }
}

hardware::~hardware() {
    for (const auto& port : ports_) {
        if (!exiting_) {
            port->hold_down(false);
        }
    }
    ports_.clear();
    if (const uint64_t lost = counters().back().value; lost != 0) {
        spdlog::warn("{} packet buffers were never returned", lost);
    }
}

void hardware::open_ports(const std::vector<port_request>& requests, std::span<const worker_memory> memory) {
    ports_.resize(requests.size());
    for (size_t first = 0; first < requests.size(); ++first) {
        port_request request = requests[first];
        if (request.device.shared_vlan == 0) {
            ports_[first] = open_port(request, memory);
            continue;
        }
        std::vector<size_t> sharers;
        std::vector<uint16_t> vlans;
        for (size_t i = 0; i < requests.size(); ++i) {
            if (requests[i].device.device == request.device.device &&
                requests[i].device.bond == request.device.bond) {
                sharers.push_back(i);
                vlans.push_back(requests[i].device.shared_vlan);
                request.bridged = request.bridged || requests[i].bridged;
            }
        }
        if (sharers.front() == first) {
            auto shares = vlan_port::share(open_port(request, memory), vlans, memory.size());
            for (size_t i = 0; i < sharers.size(); ++i) {
                ports_[sharers[i]] = std::move(shares[i]);
            }
        }
    }
}

void hardware::make_pools(const config::appliance& settings) {
    std::map<int, packet::pool*> on_node;
    for (const auto& [node, workers] : count_by_node(nodes_)) {
        packet::pool::settings wanted = pool_for(settings, workers);
        wanted.numa_node = node;
        on_node[node] = pools_.emplace_back(std::make_unique<packet::pool>(wanted)).get();
    }
    for (const int node : nodes_) {
        pool_of_.push_back(on_node[node]);
    }
}

std::vector<pipeline::port_attachment> hardware::attachments_of(unsigned worker) const {
    std::vector<pipeline::port_attachment> attachments;
    attachments.reserve(ports_.size());
    for (const auto& port : ports_) {
        attachments.push_back(port->attachment_of(worker));
    }
    return attachments;
}

pipeline::worker_resources hardware::enter_worker_thread(unsigned worker) {
    become_worker_thread(worker, cpus_[worker]);
    return {.index = worker,
            .buffers = pool_of_[worker],
            .ports = attachments_of(worker),
            .memory = &large_page_memory()};
}

std::string hardware::firmware_of(size_t port) const {
    return ports_[port]->firmware();
}

bool hardware::wait_for_links(duration timeout) {
    const instant deadline = runtime::read_clock() + timeout;
    while (!std::ranges::all_of(ports_, &port_device::follow_link)) {
        if (runtime::read_clock() >= deadline) {
            return false;
        }
        std::this_thread::sleep_for(20ms);
    }
    return true;
}

bool hardware::link_up(size_t port) const {
    return ports_[port]->link_up();
}

bool hardware::stalled(size_t port) const {
    return ports_[port]->stalled();
}

std::vector<control::port_status> hardware::ports() {
    std::vector<control::port_status> all;
    all.reserve(ports_.size());
    for (const auto& port : ports_) {
        all.push_back(port->status());
    }
    return all;
}

std::vector<counter_sample> hardware::counters() {
    counter_sample capacity{"buffers", "capacity", "Packet buffers in the pools", 0, true};
    counter_sample in_use{"buffers", "in_use", "Packet buffers in flows, queues and the NICs' rings", 0,
                          true};
    for (const auto& pool : pools_) {
        capacity.value += pool->size();
        in_use.value += pool->in_use();
    }
    return {capacity, in_use};
}

void hardware::tick() {
    for (const auto& port : ports_) {
        port->follow_link();
        port->watch(runtime::read_clock());
    }
    propagate_links();
}

void hardware::propagate_links() {
    if (paired_.empty()) {
        return;
    }
    const auto held =
        propagation_.update({paired_[0]->link_up(), paired_[1]->link_up()}, runtime::read_clock());
    for (size_t side = 0; side < paired_.size(); ++side) {
        paired_[side]->hold_down(held == side);
    }
}

void hardware::on_exit() {
    exiting_ = true;
    for (port_device* port : paired_) {
        port->hold_down(true, "nothing will pass");
    }
}

void hardware::on_reload(const config::appliance& settings) {
    if (exiting_) {
        return;
    }
    if (pool_for(settings, cpus_.size()).buffers > counters().front().value) {
        spdlog::warn("the pools keep their size until a restart, so the larger egress.limit may empty them");
    }
    for (size_t port = 0; port < ports_.size(); ++port) {
        if (auto* nic = dynamic_cast<ethdev_port*>(ports_[port].get())) {
            nic->set_filters(filters_for(settings.pipeline.net, static_cast<uint16_t>(port)));
        }
    }
    std::vector<port_device*> paired;
    if (const auto& inline_mode = settings.pipeline.services.inline_mode;
        inline_mode && inline_mode->propagate_link) {
        paired = {ports_[inline_mode->sides[0].port].get(), ports_[inline_mode->sides[1].port].get()};
    }
    if (paired != paired_) {
        for (port_device* port : std::exchange(paired_, paired)) {
            port->hold_down(false);
        }
        std::ranges::for_each(paired_, &port_device::expect_to_hold_down);
        propagation_ = {};
    }
}

void hardware::check(const config::appliance& settings) {
    choose_worker_cpus(settings.dpdk.workers);
    for (const port_request& request : requests_of(settings)) {
        for (const device_string& device : request.devices()) {
            if (device.is_pci()) {
                sysfs().require_usable_nic(device.name());
            }
        }
    }
}

// Other drivers depend on DPDK's own threads, or on memory that a child does not inherit.
bool hardware::survives_fork() const {
    const auto needs_only_descriptors = [](const device_string& device) {
        return device.name().starts_with("net_af_packet") || device.name().starts_with("net_tap") ||
               device.name().starts_with("kernel:");
    };
    eal_needs again = needs_;
    again.dpdk.hugepages = config::choice::automatic;
    return !has_bond_ && std::ranges::all_of(needs_.devices, needs_only_descriptors) &&
           (!hugepages_ || choose_hugepages(again, sysfs()));
}

std::vector<int> hardware::descriptors_to_keep() const {
    return keep_taps_alive();
}

void hardware::close_ports() {
    ports_.clear();
}

void hardware::discard_received() {
    constexpr int most_bursts = 1024;  // frames may arrive as fast as they are discarded
    std::array<rte_mbuf*, 64> frames{};
    for (unsigned worker = 0; worker < cpus_.size(); ++worker) {
        for (const pipeline::port_attachment& port : attachments_of(worker)) {
            size_t count = frames.size();
            for (int burst = 0; burst < most_bursts && count == frames.size(); ++burst) {
                count = port.queue->receive(frames);
                rte_pktmbuf_free_bulk(frames.data(), static_cast<unsigned>(count));
            }
        }
    }
}

}  // namespace aceline::drivers
