#include "service/host.h"

#include <algorithm>

#include "service/inline_mode.h"
#include "service/listener.h"

namespace aceline::service {

std::shared_ptr<shared_state> make_shared_state(std::span<std::byte> split_flow_record, bool after_upgrade) {
    auto shared = std::make_shared<shared_state>();
    shared->record = split_record::entries_in(split_flow_record);
    for (split_entry& slot : shared->record) {
        if (!after_upgrade && holds_flow(slot)) {
            shared->leftovers.push_back({slot, check_shims(shared->record, slot), &slot});
        }
    }
    if (!after_upgrade) {
        erase_stray_shims(shared->record);
    }
    return shared;
}

size_t split_flow_record_bytes(uint32_t flows_per_worker, unsigned workers) {
    return split_record::bytes_for(size_t{flows_per_worker} * workers);
}

server_board& servers_of(shared_state& shared) {
    return shared.servers;
}

namespace {

// The listeners of one configuration. It never changes once it is built.
struct listener_table {
    listener* at(wire::endpoint where) const {
        auto found = by_endpoint.find(where);
        if (found == by_endpoint.end()) {
            found = by_endpoint.find({wire::ip_prefix{where.address, 0}.network(), where.port});
        }
        return found == by_endpoint.end() ? nullptr : found->second;
    }

    std::vector<std::shared_ptr<listener>> all;
    std::map<wire::endpoint, listener*> by_endpoint;
    std::shared_ptr<const std::vector<tcp::profile>> circuit_profiles;
};

// A listener whose settings are the same is kept.
std::shared_ptr<const listener_table> successor_of(const listener_table& old, const settings& config,
                                                   context& ctx, server_board& board) {
    std::map<std::string_view, std::shared_ptr<listener>> by_name;
    for (const std::shared_ptr<listener>& each : old.all) {
        by_name[each->name] = each;
    }
    auto table = std::make_shared<listener_table>();
    if (!config.circuit_profiles.empty()) {
        table->circuit_profiles =
            old.circuit_profiles != nullptr && *old.circuit_profiles == config.circuit_profiles
                ? old.circuit_profiles
                : std::make_shared<const std::vector<tcp::profile>>(config.circuit_profiles);
    }
    for (const listener_settings& wanted : config.listeners) {
        const std::shared_ptr<listener>& previous = by_name[wanted.name];
        table->all.push_back(
            previous != nullptr && previous->config() == wanted &&
                    previous->circuit_profiles == table->circuit_profiles
                ? previous
                : std::make_shared<listener>(ctx, wanted, board, previous.get(), table->circuit_profiles));
        table->by_endpoint[wanted.listen] = table->all.back().get();
    }
    return table;
}

// Bounds the length of a poll when many timers fall due together, or most slots are empty.
constexpr int most_tasks_per_poll = 64;
constexpr size_t most_slots_per_listing = 8192;

}  // namespace

struct host::prepared {
    explicit prepared(std::shared_ptr<shared_state> shared) : pending(std::move(shared)) {
        ++pending->pending_reloads;
    }
    prepared(const prepared&) = delete;
    ~prepared() { end_pending(); }

    void end_pending() {
        if (pending != nullptr) {
            --std::exchange(pending, nullptr)->pending_reloads;
        }
    }

    std::shared_ptr<shared_state> pending;  // null once it has been applied
    std::shared_ptr<const listener_table> listeners;
    std::vector<std::shared_ptr<listener>> unused;
    inline_mode::prepared transit;
};

struct host::parts {
    context ctx;
    std::shared_ptr<shared_state> shared;
    std::shared_ptr<const listener_table> listeners = std::make_shared<listener_table>();
    std::vector<std::shared_ptr<listener>> retired;  // kept for their flows and health checks
    std::optional<inline_mode> transit;

    std::mutex preparing;
    std::shared_ptr<const listener_table> last_prepared = listeners;

    void replace_listeners(prepared& change) {
        std::swap(listeners, change.listeners);
        for (const std::shared_ptr<listener>& each : listeners->all) {
            if (!each->in_service && each->pool() != nullptr) {
                each->pool()->start();
            }
        }
        for (const std::shared_ptr<listener>& old : change.listeners->all) {
            old->in_service = false;
        }
        for (const std::shared_ptr<listener>& each : listeners->all) {
            each->in_service = true;
        }
        for (const std::shared_ptr<listener>& old : change.listeners->all) {
            if (!old->in_service) {
                retire(old);
            }
        }
        const auto unused = std::ranges::partition(retired, [](const std::shared_ptr<listener>& old) {
            return old->flows != 0 || (old->pool() != nullptr && !old->pool()->is_idle());
        });
        std::ranges::move(unused, std::back_inserter(change.unused));
        retired.erase(unused.begin(), unused.end());
    }

    void retire(const std::shared_ptr<listener>& old) {
        if (old->pool() != nullptr) {
            old->pool()->stop();
        }
        retired.push_back(old);
    }

    void abandon_health_checks() const {
        for (const auto* list : {&listeners->all, &retired}) {
            for (const std::shared_ptr<listener>& each : *list) {
                if (each->pool() != nullptr) {
                    each->pool()->abandon_checks();
                }
            }
        }
    }
};

host::host(const settings& config, std::shared_ptr<shared_state> shared, wire::worker_place place,
           tcp::stack& tcp, net::stack& net, packet::frame_sink& output, const std::vector<net::link>& links)
    : parts_(new parts{{tcp, net, output, place}, std::move(shared)}) {
    // A flow that is evicted keeps its slot until the end of the poll in which its successor begins.
    constexpr size_t evicted_in_a_poll = 1024;
    parts_->ctx.slots.reserve(tcp.limits().flows + evicted_in_a_poll);
    parts_->ctx.free_slots.reserve(tcp.limits().flows + evicted_in_a_poll);
    apply(*prepare(config));
    if (config.inline_mode) {
        parts_->transit.emplace(parts_->ctx, config, *parts_->shared, links);
    }
}

host::~host() {
    for (flow* each : parts_->ctx.slots) {
        if (each != nullptr) {
            each->destroy();
        }
    }
    parts_->abandon_health_checks();
}

std::shared_ptr<host::prepared> host::prepare(const settings& config) const {
    const std::scoped_lock lock(parts_->preparing);
    server_board& board = parts_->shared->servers;
    board.forget_unused();
    auto change = std::make_shared<prepared>(parts_->shared);
    change->listeners = successor_of(*parts_->last_prepared, config, parts_->ctx, board);
    if (config.inline_mode && parts_->transit) {
        change->transit = parts_->transit->prepare(config);
    }
    parts_->last_prepared = change->listeners;
    return change;
}

void host::apply(prepared& change) {
    parts_->replace_listeners(change);
    if (!change.transit.generations.empty()) {
        parts_->transit->apply(change.transit);
    }
    change.end_pending();
}

void host::set_probe_spacing(duration spacing) {
    parts_->ctx.probe_spacing = spacing;
}

void host::drain() {
    parts_->ctx.draining = true;
}

void host::begin_shutdown(bool confirm_resets) {
    drain();
    parts_->ctx.confirms_resets = confirm_resets;
    for (const std::shared_ptr<listener>& each : parts_->listeners->all) {
        if (each->pool() != nullptr) {
            each->pool()->stop();
        }
    }
}

uint64_t host::reset_flows(uint64_t cursor, size_t most, std::vector<flow_report>& flows) {
    const std::vector<flow*>& slots = parts_->ctx.slots;
    const uint64_t next = list_flows(cursor, most, flows);
    for (; cursor < (next == 0 ? slots.size() : next); ++cursor) {
        if (slots[cursor] != nullptr) {
            slots[cursor]->reset();
        }
    }
    return next;
}

size_t host::orphan_count() const {
    return parts_->transit ? parts_->transit->orphan_count() : 0;
}

inline_mode* host::transit() {
    return parts_->transit ? &*parts_->transit : nullptr;
}

verdict host::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    if (listener* service = parts_->listeners->at(arrived.key.local())) {
        return service->on_unmatched(arrived, reply);
    }
    parts_->ctx.counted.add(counter::refused_no_listener, arrived.opens() ? 1 : 0);
    parts_->ctx.tcp.refuse(arrived, reply);
    return {};
}

void host::poll(instant now) {
    for (int done = 0; done < most_tasks_per_poll; ++done) {
        timer* due = parts_->ctx.tasks.pop_expired(now);
        if (due == nullptr) {
            return;
        }
        static_cast<task*>(due)->run(now);
    }
}

instant host::next_deadline() const {
    return parts_->ctx.tasks.next_deadline();
}

size_t host::flow_count() const {
    return parts_->ctx.flow_count();
}

uint64_t host::list_flows(uint64_t cursor, size_t most, std::vector<flow_report>& flows) const {
    const std::vector<flow*>& slots = parts_->ctx.slots;
    const uint64_t end = std::min<uint64_t>(slots.size(), cursor + most_slots_per_listing);
    for (size_t listed = 0; cursor < end && listed < most; ++cursor) {
        if (slots[cursor] != nullptr) {
            flows.push_back(slots[cursor]->report());
            ++listed;
        }
    }
    return cursor < slots.size() ? cursor : 0;
}

std::vector<server_report> host::servers() const {
    std::vector<server_report> reports;
    for (const auto& each : parts_->listeners->all) {
        if (each->pool() != nullptr) {
            each->pool()->append_reports(each->name, reports);
        }
    }
    return reports;
}

void host::observe_flows(flow_observer* observer) {
    parts_->ctx.observer = observer;
}

void host::append_counters(std::vector<counter_sample>& samples) const {
    const context& ctx = parts_->ctx;
    ctx.counted.append_to(samples, "service");
    samples.push_back({"service", "flows", "Flows open now", ctx.flow_count(), true});
    samples.push_back(
        {"service", "half_open", "Flows whose client is still in its handshake", ctx.half_open, true});
    samples.push_back({"service", "orphans", "Split flows that we no longer know, and are resetting",
                       orphan_count(), true});
}

context& host::shared_context() {
    return parts_->ctx;
}

server_board& host::board() {
    return parts_->shared->servers;
}

listener& host::add_retired(const listener_settings& config) {
    listener& added =
        *parts_->retired.emplace_back(std::make_shared<listener>(parts_->ctx, config, board(), nullptr));
    if (added.pool() != nullptr) {
        added.pool()->start();
        added.pool()->stop();
    }
    return added;
}

}  // namespace aceline::service
