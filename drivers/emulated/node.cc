#include "drivers/emulated/node.h"

#include <stdexcept>

namespace aceline::emulated {
namespace {

constexpr uint32_t largest_link_header = wire::ethernet_header::untagged_length + 8;

}  // namespace

pipeline::settings host_settings(std::initializer_list<std::initializer_list<const char*>> ports) {
    pipeline::settings made;
    made.limits.flows = made.limits.half_open = made.limits.time_wait = 1024;
    for (const auto& prefixes : ports) {
        net::interface_settings interface{.port = static_cast<uint16_t>(made.ports.size())};
        for (const char* prefix : prefixes) {
            interface.addresses.push_back(wire::parse_ip_prefix(prefix).value());
        }
        made.ports.push_back({.name = "port" + std::to_string(interface.port)});
        if (!interface.addresses.empty()) {
            made.net.interfaces.push_back(interface);
        }
    }
    return made;
}

class node_port::queue final : public pipeline::port_queue {
public:
    explicit queue(node_port& port) : port_(port) {}

    size_t receive(std::span<rte_mbuf*> frames) override {
        const size_t count = std::min(frames.size(), waiting.size());
        for (rte_mbuf*& slot : frames.first(count)) {
            slot = waiting.front().release();
            waiting.pop_front();
        }
        port_.owner_.frames_waiting_ -= count;
        return count;
    }
    size_t transmit(std::span<rte_mbuf*> frames) override { return port_.transmit(frames); }

    std::deque<packet::buffer> waiting;

private:
    node_port& port_;
};

node_port::node_port(node& owner, wire::mac_address address, uint16_t mtu)
    : owner_(owner), mac_(address), mtu_(mtu) {
    make_queues();
}

std::vector<packet::buffer> node_port::make_queues() {
    std::vector<packet::buffer> waiting;
    for (const auto& old : std::exchange(queues_, {})) {
        std::ranges::move(old->waiting, std::back_inserter(waiting));
    }
    for (unsigned i = 0; i < owner_.worker_count(); ++i) {
        queues_.push_back(std::make_unique<queue>(*this));
    }
    return waiting;
}

node_port::~node_port() = default;

bool node_port::above_mtu(const rte_mbuf& whole) const {
    if (whole.pkt_len <= mtu_ + wire::ethernet_header::untagged_length) {
        return false;
    }
    wire::ethernet_header header;
    wire::parse_ethernet(packet::first_bytes(whole), header);
    return whole.pkt_len > mtu_ + header.length();
}

unsigned node_port::queue_for(rte_mbuf& arrived) const {
    const unsigned count = owner_.worker_count();
    const steering rss = owner_.options_.rss;
    if (count == 1 || rss == steering::first_queue) {
        return 0;
    }
    if (rss == steering::last_queue) {
        return count - 1;
    }
    const frame view(arrived);
    if (rss == steering::other_hash) {
        return view.flow_hash() % count;
    }
    return view.ip ? wire::worker_place{0, count}.owner_of(view.key()) : 0;
}

void node_port::deliver(packet::buffer arrived) {
    const unsigned index = queue_for(*arrived);
    std::deque<packet::buffer>& waiting = queues_[index]->waiting;
    if (owner_.workers_.empty() || owner_.world_.now < owner_.links_down_until_ || above_mtu(*arrived) ||
        waiting.size() >= owner_.options_.rx_descriptors) {
        ++missed_;
        return;
    }
    if (packet::pool& pool = owner_.pool(index); arrived->pool != pool.raw()) {
        arrived = pool.copy_of(packet::first_bytes(*arrived));
        if (!arrived) {
            ++missed_;
            return;
        }
    }
    waiting.push_back(std::move(arrived));
    ++owner_.frames_waiting_;
    owner_.wake();
}

// Like DMA, the link takes a copy: the worker's mbufs may still be in its send queues.
size_t node_port::transmit(std::span<rte_mbuf*> frames) {
    if (transmit_ring_full_) {
        return 0;
    }
    for (rte_mbuf* taken : frames) {
        const packet::buffer original(taken);
        if (above_mtu(*original)) {
            ++sent_above_mtu_;
        } else {
            emit(owner_.world_.buffers.copy_of(*original));
        }
    }
    return frames.size();
}

node::node(world& shared, uint8_t number, const pipeline::settings& config, node_options options,
           uint64_t seed)
    : world_(shared), settings_(config), options_(std::move(options)), random_(seed) {
    for (const pipeline::port_settings& port : config.ports) {
        const wire::mac_address mac{{2, 0, 0, 0, number, static_cast<uint8_t>(ports_.size())}};
        ports_.emplace_back(*this, mac, port.mtu);
    }
    add_pools();
    restart();
}

void node::add_pools() {
    uint32_t largest_frame = 0;
    for (const node_port& port : ports_) {
        largest_frame = std::max(largest_frame, port.mtu_ + largest_link_header);
    }
    const auto room = static_cast<uint16_t>(std::max<uint32_t>(largest_frame, RTE_MBUF_DEFAULT_DATAROOM));
    while (pools_.size() < options_.workers) {
        if (options_.buffers == 0) {
            pools_.push_back(&world_.buffers.pool_for(largest_frame));
        } else {
            own_pools_.push_back(
                std::make_unique<packet::pool>(packet::pool::settings{options_.buffers, room}));
            pools_.push_back(own_pools_.back().get());
        }
    }
}

node::~node() {
    stop();
}

void node::stop() {
    activities_.clear();
    workers_.clear();
    for (node_port& port : ports_) {
        for (const auto& queue : port.queues_) {
            queue->waiting.clear();
        }
    }
    frames_waiting_ = 0;
    next_event_ = never;
}

void node::restart() {
    stop();
    key_ = {{random_.next(), random_.next()}};
    make_workers(
        pipeline::make_worker_group(options_.workers, ports_.size(), key_, options_.split_flow_record));
    // A stack knows the time only from its polls, and callers may use it before the network runs.
    run_due_events();
}

void node::make_workers(const std::shared_ptr<pipeline::worker_group>& group) {
    group_ = group.get();
    for (unsigned index = 0; index < options_.workers; ++index) {
        pipeline::worker_resources resources{
            .group = group, .index = index, .buffers = pools_[index], .memory = options_.memory};
        for (node_port& port : ports_) {
            const pipeline::port_attachment plain{port.queues_[index].get(), port.mac(), options_.offloads};
            const auto number = static_cast<uint16_t>(resources.ports.size());
            resources.ports.push_back(options_.wrap_port ? options_.wrap_port(number, index, plain) : plain);
        }
        workers_.push_back(std::make_unique<pipeline::worker>(settings_, std::move(resources)));
        workers_.back()->observe_flows(observer_);
    }
}

void node::observe_flows(service::flow_observer* observer) {
    observer_ = observer;
    for (const auto& worker : workers_) {
        worker->observe_flows(observer);
    }
}

std::vector<uint8_t> node::freeze() {
    std::vector<uint8_t> snapshot;
    const service::snapshot_sink sink = [&](wire::bytes part) {
        snapshot.insert(snapshot.end(), part.begin(), part.end());
    };
    pipeline::snapshot_header header{.key = key_, .flows = flow_count(), .most_flows = flow_count()};
    for (const pipeline::port_settings& port : settings_.ports) {
        header.ports.push_back({port.name});
    }
    pipeline::write_header(sink, header);
    for (const auto& worker : workers_) {
        worker->freeze(sink);
    }
    pipeline::write_end(sink);
    return snapshot;
}

service::restored_flows node::restore(wire::bytes snapshot, const upgrade_options& how) {
    pipeline::inheritance from{pipeline::source_of(snapshot)};
    const pipeline::snapshot_header header = pipeline::snapshot_reader(from.source).header();
    activities_.clear();
    workers_.clear();
    settings_ = how.settings.value_or(settings_);
    options_.workers = how.workers != 0 ? how.workers : options_.workers;
    key_ = header.key;
    for (const pipeline::snapshot_header::port& former : header.ports) {
        const auto same = std::ranges::find(settings_.ports, former.name, &pipeline::port_settings::name);
        from.ports.push_back(same == settings_.ports.end()
                                 ? std::nullopt
                                 : std::optional(static_cast<uint16_t>(same - settings_.ports.begin())));
    }
    add_pools();
    std::vector<std::vector<packet::buffer>> waiting;
    std::ranges::transform(ports_, std::back_inserter(waiting), &node_port::make_queues);
    frames_waiting_ = 0;
    make_workers(
        pipeline::make_worker_group(options_.workers, ports_.size(), header, options_.split_flow_record));

    stalled_until_ = std::max(stalled_until_, world_.now + how.pause);
    links_down_until_ = how.links_down ? stalled_until_ : links_down_until_;
    restored_at_ = stalled_until_;
    service::restored_flows outcome;
    for (const auto& worker : workers_) {
        outcome += worker->restore(from, settings_, stalled_until_);
    }
    for (size_t index = 0; index < ports_.size(); ++index) {
        for (packet::buffer& arrived : waiting[index]) {
            ports_[index].deliver(std::move(arrived));
        }
    }
    wake();
    return outcome;
}

uint64_t node::counter(std::string_view group, std::string_view name) const {
    uint64_t total = 0;
    for (const auto& worker : workers_) {
        total += worker->report().value(group, name);
    }
    return total;
}

size_t node::flow_count() const {
    size_t total = 0;
    for (const auto& worker : workers_) {
        total += worker->flow_count();
    }
    return total;
}

std::vector<service::flow_report> node::flows() const {
    std::vector<service::flow_report> all;
    for (const auto& worker : workers_) {
        uint64_t cursor = 0;
        do {
            cursor = worker->list_flows(cursor, 1024, all);
        } while (cursor != 0);
    }
    return all;
}

void node::reconfigure(const pipeline::settings& config) {
    settings_ = config;
    for (const auto& worker : workers_) {
        worker->reconfigure(config, std::max(world_.now, restored_at_));
    }
    wake();
}

uint32_t node::own_buffers_in_use() const {
    uint32_t total = 0;
    for (const auto& pool : own_pools_) {
        total += pool->in_use();
    }
    return total;
}

void node::schedule(instant wanted) {
    if (wanted == never) {
        return;
    }
    wanted = std::max(wanted, stalled_until_);
    if (const duration step = options_.poll_interval; step > 0s) {
        wanted += (step - wanted.time_since_epoch() % step) % step;
    }
    next_event_ = std::min(next_event_, wanted);
}

void node::run_due_events() {
    // A worker that stays busy without a frame to read, as on a full transmit ring, must let time pass.
    constexpr int most_rounds = 64;
    constexpr duration spin = 1us;

    const instant now = world_.now;
    next_event_ = never;
    if (now < stalled_until_) {
        wake();
        return;
    }
    instant deadline = never;
    bool busy = true;
    for (int round = 0; busy && round < most_rounds; ++round) {
        size_t handled = 0;
        deadline = never;
        for (const auto& worker : workers_) {
            if (const auto [index, until] = lone_stall_; now < until && worker == workers_[index]) {
                deadline = std::min(deadline, until);
                continue;
            }
            handled += worker->poll(now);
            deadline = std::min(deadline, worker->next_deadline());
        }
        const bool may_have_handed_over = workers_.size() > 1;
        busy = frames_waiting_ > 0 || (handled > 0 && (may_have_handed_over || deadline <= now));
    }
    schedule(busy || deadline <= now ? now + spin : deadline);
}

}  // namespace aceline::emulated
