#include "service/host.h"

#include <algorithm>

#include "service/inline_mode.h"
#include "service/listener.h"

namespace aceline::service {

std::shared_ptr<shared_state> make_shared_state(std::span<std::byte> split_flow_record) {
    auto shared = std::make_shared<shared_state>();
    shared->record = split_record::entries_in(split_flow_record);
    for (split_entry& slot : shared->record) {
        if (is_in_use(slot)) {
            shared->leftovers.push_back({slot, &slot});
        }
    }
    return shared;
}

size_t split_flow_record_bytes(uint32_t flows_per_worker, unsigned workers) {
    return split_record::bytes_for(size_t{flows_per_worker} * workers);
}

struct host::parts {
    context ctx;
    std::shared_ptr<shared_state> shared;
    std::vector<net::link> links;
    std::vector<std::unique_ptr<listener>> listeners;
    std::vector<std::unique_ptr<listener>> retired;  // kept for their flows
    std::map<wire::endpoint, listener*> listening;
    std::optional<inline_mode> transit;

    listener* listener_at(wire::endpoint where) const {
        auto found = listening.find(where);
        if (found == listening.end()) {
            found = listening.find({wire::ip_prefix{where.address, 0}.network(), where.port});
        }
        return found == listening.end() ? nullptr : found->second;
    }

    void replace_listeners(const std::vector<listener_settings>& config) {
        std::vector<std::unique_ptr<listener>> old = std::exchange(listeners, {});
        listening.clear();
        for (const listener_settings& wanted : config) {
            const auto same = std::ranges::find_if(
                old, [&](const auto& each) { return each != nullptr && each->name == wanted.name; });
            const listener* previous = same == old.end() ? nullptr : same->get();
            listeners.push_back(previous != nullptr && previous->config() == wanted
                                    ? std::move(*same)
                                    : std::make_unique<listener>(ctx, wanted, shared->health, previous));
            listening[wanted.listen] = listeners.back().get();
        }
        for (std::unique_ptr<listener>& each : old) {
            if (each != nullptr && each->pool() != nullptr) {
                each->pool()->stop_health_checks();
            }
            retired.push_back(std::move(each));
        }
        std::erase_if(retired, [](const auto& each) { return each == nullptr || each->flows == 0; });
    }
};

host::host(const settings& config, std::shared_ptr<shared_state> shared, wire::worker_place place,
           tcp::stack& tcp, net::stack& net, packet::frame_sink& output, const std::vector<net::link>& links)
    : parts_(new parts{{tcp, net, output, place}, std::move(shared), links}) {
    parts_->ctx.slots.reserve(tcp.limits().flows);
    parts_->ctx.free_slots.reserve(tcp.limits().flows);
    reconfigure(config);
}

host::~host() {
    for (flow* each : parts_->ctx.slots) {
        if (each != nullptr) {
            each->destroy();
        }
    }
}

void host::reconfigure(const settings& config) {
    parts_->replace_listeners(config.listeners);
    std::optional<inline_mode>& transit = parts_->transit;
    if (config.inline_mode && transit) {
        transit->reconfigure(*config.inline_mode);
    } else if (config.inline_mode) {
        transit.emplace(parts_->ctx, *config.inline_mode, *parts_->shared, parts_->links);
    }
}

void host::drain() {
    parts_->ctx.draining = true;
}

void host::reset_all_flows() {
    for (flow* each : parts_->ctx.slots) {
        if (each != nullptr) {
            each->reset();
        }
    }
}

inline_mode* host::transit() {
    return parts_->transit ? &*parts_->transit : nullptr;
}

verdict host::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    if (listener* service = parts_->listener_at(arrived.key.local())) {
        return service->on_unmatched(arrived, reply);
    }
    parts_->ctx.counted.add(counter::refused_no_listener, arrived.opens() ? 1 : 0);
    parts_->ctx.tcp.refuse(arrived, reply);
    return {};
}

void host::poll(instant now) {
    while (timer* due = parts_->ctx.tasks.pop_expired(now)) {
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
    for (size_t listed = 0; cursor < slots.size() && listed < most; ++cursor) {
        if (slots[cursor] != nullptr) {
            flows.push_back(slots[cursor]->report());
            ++listed;
        }
    }
    return cursor < slots.size() ? cursor : 0;
}

std::vector<server_report> host::servers() const {
    std::vector<server_report> reports;
    for (const auto& each : parts_->listeners) {
        if (each->pool() != nullptr) {
            each->pool()->append_reports(reports);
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
                       parts_->transit ? parts_->transit->orphan_count() : 0, true});
}

}  // namespace aceline::service
