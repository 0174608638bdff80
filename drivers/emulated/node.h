// A machine in an emulated network: production workers behind emulated ports.
#pragma once

#include <deque>
#include <functional>
#include <initializer_list>

#include "drivers/emulated/frame.h"
#include "drivers/emulated/link_end.h"
#include "pipeline/snapshot.h"

namespace aceline::emulated {

// Which worker's queue a frame arrives on.
enum class steering : uint8_t {
    as_asked,     // the symmetric RSS of wire/rss.h
    other_hash,   // the NIC ignored our key: each direction of a flow lands on any queue
    first_queue,  // no RSS
    last_queue,   // the same, but not on the worker that ARP usually reaches
};

struct node_options {
    unsigned workers = 1;
    steering rss = steering::as_asked;
    // Checksum offload and TSO need a NIC model, through wrap_port.
    offload::capabilities offloads{.max_buffers = 16};
    // Workers run only at multiples of this, so that frames arrive in bursts. Zero: for each frame.
    duration poll_interval{};
    uint32_t rx_descriptors = 1U << 20;
    // Each worker's own pool, for tests that empty it. Zero: the network's shared pool.
    uint32_t buffers = 0;
    std::span<std::byte> split_flow_record;
    std::pmr::memory_resource* memory = std::pmr::new_delete_resource();  // for flows
    // Puts something between a worker and its emulated port.
    std::function<pipeline::port_attachment(uint16_t port, unsigned worker, pipeline::port_attachment)>
        wrap_port;
};

// Settings with one port for each list of prefixes, and tables small enough to be made in no time:
// host_settings({{"198.18.0.1/24", "2001:db8::1/64"}, {"198.18.1.1/24"}}), or ({{}, {}}) for inline mode.
pipeline::settings host_settings(std::initializer_list<std::initializer_list<const char*>> ports);

struct upgrade_options {
    unsigned workers = 0;  // zero: as many as before
    duration pause{};
    bool links_down = false;  // frames that arrive in the pause are lost, as on a NIC. Otherwise they wait.
    std::optional<pipeline::settings> settings;  // with as many ports as before
};

class node;

class node_port final : public link_end {
public:
    node_port(node& owner, wire::mac_address address, uint16_t mtu);
    ~node_port() override;

    wire::mac_address mac() const { return mac_; }
    void deliver(packet::buffer arrived) override;
    // While it is full, the transmit ring takes nothing.
    void set_transmit_ring_full(bool full) { transmit_ring_full_ = full; }

    uint64_t missed() const { return missed_; }  // for want of a descriptor or buffer, or above the MTU
    uint64_t sent_above_mtu() const { return sent_above_mtu_; }  // a fault of the worker; these are dropped

private:
    friend class node;
    class queue;

    // One for each worker. Returns the frames that were waiting in the earlier ones.
    std::vector<packet::buffer> make_queues();
    unsigned queue_for(rte_mbuf& arrived) const;
    size_t transmit(std::span<rte_mbuf*> frames);
    bool above_mtu(const rte_mbuf& whole) const;

    node& owner_;
    wire::mac_address mac_;
    uint16_t mtu_;
    std::vector<std::unique_ptr<queue>> queues_;
    bool transmit_ring_full_ = false;
    uint64_t missed_ = 0;
    uint64_t sent_above_mtu_ = 0;
};

class node {
public:
    node(world& shared, uint8_t number, const pipeline::settings& config, node_options options,
         uint64_t seed);
    ~node();

    node_port& port(size_t index = 0) { return ports_.at(index); }
    pipeline::worker& worker(size_t index = 0) { return *workers_.at(index); }
    packet::pool& pool(size_t worker = 0) { return *pools_.at(worker); }
    pipeline::worker_group& group() { return *group_; }
    unsigned worker_count() const { return options_.workers; }
    const pipeline::settings& settings() const { return settings_; }

    // Makes an activity, such as a load generator, from (worker&, arguments...) and attaches it. The node
    // destroys it just before its workers.
    template <class Activity, class... Arguments>
    Activity& start(size_t worker_index, Arguments&&... arguments) {
        auto made = std::make_shared<Activity>(worker(worker_index), std::forward<Arguments>(arguments)...);
        worker(worker_index).attach(made.get());
        activities_.push_back(made);
        return *made;
    }

    // Over all workers.
    uint64_t counter(std::string_view group, std::string_view name) const;
    size_t flow_count() const;
    std::vector<service::flow_report> flows() const;
    void reconfigure(const pipeline::settings& config);

    // No worker runs for this long.
    void stall(duration span) { stalled_until_ = world_.now + span; }
    // Only this one stops. The others spin while frames wait for it, so choose a poll_interval.
    void stall_worker(size_t index, duration span) { lone_stall_ = {index, world_.now + span}; }
    // As after a crash: new workers that know nothing, on the same ports. Activities are destroyed.
    void restart();
    // New workers take the flows of the old ones. Activities are destroyed.
    service::restored_flows upgrade(const upgrade_options& how = {}) { return restore(freeze(), how); }
    std::vector<uint8_t> freeze();
    service::restored_flows restore(wire::bytes snapshot, const upgrade_options& how = {});
    // For every worker, also those of an upgrade.
    void observe_flows(service::flow_observer* observer);
    // Destroys the workers, and frees what waits in the receive queues.
    void stop();
    uint32_t own_buffers_in_use() const;

    instant next_event() const { return next_event_; }
    void run_due_events();
    // To be called when something outside may have given a worker work.
    void wake() { schedule(world_.now); }

private:
    friend class node_port;

    void add_pools();
    void make_workers(const std::shared_ptr<pipeline::worker_group>& group);
    void schedule(instant wanted);

    world& world_;
    pipeline::settings settings_;
    node_options options_;
    random_source random_;
    std::pair<size_t, instant> lone_stall_{};
    std::vector<std::unique_ptr<packet::pool>> own_pools_;
    std::vector<packet::pool*> pools_;
    std::deque<node_port> ports_;
    std::vector<std::unique_ptr<pipeline::worker>> workers_;
    pipeline::worker_group* group_ = nullptr;  // the workers own it
    std::vector<std::shared_ptr<void>> activities_;
    size_t frames_waiting_ = 0;
    instant stalled_until_{};
    instant links_down_until_{};
    instant restored_at_{};  // the workers of an upgrade are at the end of its pause already
    secret key_;
    service::flow_observer* observer_ = nullptr;
    instant next_event_ = never;
};

}  // namespace aceline::emulated
