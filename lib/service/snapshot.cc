#include "service/snapshot.h"

#include "service/listener.h"
#include "service/pattern.h"
#include "service/split_flow.h"

namespace aceline::service {
namespace {

// What a flow needs to try another server. Not stored: health, since only the current pool makes checks.
void persist_pool(tcp::snapshot& ar, proxy_settings& pool) {
    ar.list(1, pool.servers, [&](pool_server& server) {
        ar.endpoint(1, server);
        ar.field(2, server.weight, 1);
        ar.field(3, server.backup);
    });
    ar.field(2, pool.balance);
    ar.field(3, pool.retries);
    ar.field(4, pool.attempt_timeout);
    ar.list(5, pool.sources, [&](wire::ip_address& source) { ar.address(1, source); });
    ar.field(6, pool.proxy_protocol);
    ar.field(7, pool.accept_early);
    ar.group(8, [&] { tcp::persist(ar, pool.server); });
}

void persist_listener(tcp::snapshot& ar, listener_settings& config) {
    ar.field(1, config.name);
    ar.endpoint(2, config.listen);
    ar.group(3, [&] { tcp::persist(ar, config.client); });
    if (auto* kind = std::get_if<terminate_kind>(&config.action)) {
        ar.field(4, *kind);
    }
    ar.record(5, std::holds_alternative<proxy_settings>(config.action), [&] {
        // With `health`, a pool passes over the servers that the current one has found to be down.
        persist_pool(ar, ar.reading()
                             ? config.action.emplace<proxy_settings>(proxy_settings{.health = health_check{}})
                             : std::get<proxy_settings>(config.action));
    });
}

void persist_sides(tcp::snapshot& ar, std::array<inline_side, 2>& sides) {
    for (unsigned i = 0; i < sides.size(); ++i) {
        ar.group(i + 1, [&] {
            ar.port(1, sides[i].port);
            ar.group(2, [&] { tcp::persist(ar, sides[i].profile); });
        });
    }
}

void freeze_origin(tcp::snapshot& ar, uint64_t id, flow& example) {
    ar.value(1, id);
    const bool is_split = dynamic_cast<split_flow*>(&example) != nullptr;
    ar.record(2, !is_split, [&] {
        listener_settings config = static_cast<listener&>(example.began_at()).config();
        config.client = example.client_config();  // its circuit may have a profile of its own
        persist_listener(ar, config);
    });
    ar.record(3, is_split, [&] {
        // The flow's rule or circuit may have named profiles of its own.
        std::array<inline_side, 2> sides =
            static_cast<inline_mode::generation&>(example.began_at()).config.sides;
        for (inline_side& side : sides) {
            side.profile = side.port == example.client_key().zone.port() ? example.client_config()
                                                                         : example.server_leg()->config();
        }
        persist_sides(ar, sides);
    });
}

void prefetch_flow(const flow* upcoming) {
    for (size_t offset = 0; offset < sizeof(relay); offset += RTE_CACHE_LINE_SIZE) {
        __builtin_prefetch(reinterpret_cast<const char*>(upcoming) + offset);
    }
}

void freeze_flows(context& ctx, chunk_writer& out) {
    constexpr size_t prefetch_distance = 2;
    std::map<std::tuple<const origin*, const tcp::profile*, const tcp::profile*>, uint64_t> ids;
    for (size_t slot = 0; slot < ctx.slots.size(); ++slot) {
        if (slot + prefetch_distance < ctx.slots.size() && ctx.slots[slot + prefetch_distance] != nullptr) {
            prefetch_flow(ctx.slots[slot + prefetch_distance]);
        }
        flow* each = ctx.slots[slot];
        if (each == nullptr) {
            continue;
        }
        const tcp::connection* server = each->server_leg();
        const auto known = ids.try_emplace(
            {&each->began_at(), &each->client_config(), server != nullptr ? &server->config() : nullptr},
            ids.size() << 8 | ctx.place.index);
        const uint64_t id = known.first->second;
        if (known.second) {
            out.add(stored::origin, [&](tcp::snapshot& ar) { freeze_origin(ar, id, *each); });
        }
        out.add(stored::flow, [&](tcp::snapshot& ar) {
            wire::flow_key key = each->client_key();
            ar.value(1, id);
            ar.key(2, key);
            each->persist(ar);
        });
    }
}

// Not stored: active, which the flows make up, and weight and backup, which are settings.
void persist_server(tcp::snapshot& ar, server_report& server) {
    ar.field(2, server.service);
    ar.endpoint(3, server.server);
    ar.field(4, server.up, true);
    ar.field(5, server.connections);
    ar.field(6, server.failures);
}

}  // namespace

chunk_writer::chunk_writer(snapshot_sink sink) : sink_(std::move(sink)), chunk_(pattern::table()) {}

void chunk_writer::flush() {
    if (const wire::bytes records = chunk_.written(); !records.empty()) {
        framed_.resize(sizeof(uint32_t) + records.size());
        wire::store_raw(framed_.data(), static_cast<uint32_t>(records.size()));
        std::memcpy(&framed_[sizeof(uint32_t)], records.data(), records.size());
        sink_(framed_);
        chunk_.clear();
    }
}

uint64_t count_flows(host& services, uint64_t cursor, flow_census& census) {
    constexpr uint64_t slots_per_call = 1024;
    const std::vector<flow*>& slots = services.shared_context().slots;
    for (const uint64_t end = std::min<uint64_t>(cursor + slots_per_call, slots.size()); cursor < end;
         ++cursor) {
        if (const flow* each = slots[cursor]) {
            ++census.flows;
            census.split_flows += typeid(*each) == typeid(split_flow) ? 1 : 0;
            ++census.legs[each->client_key().zone.port()];
            if (const tcp::connection* server = each->server_leg()) {
                ++census.legs[server->route().port()];
            }
        }
    }
    return cursor < slots.size() ? cursor : 0;
}

void freeze(host& services, chunk_writer& out) {
    context& ctx = services.shared_context();
    freeze_flows(ctx, out);
    if (inline_mode* mode = services.transit()) {
        mode->orphans().for_each([&](packet::path to_client, packet::path to_server) {
            out.add(stored::orphan, [&](tcp::snapshot& ar) {
                ar.route(1, to_client);
                ar.record(2, to_client.prefix.has_shim() || to_server.prefix.has_shim(),
                          [&] { ar.route(1, to_server); });
            });
        });
    }
    for (server_report& server : services.servers()) {
        out.add(stored::server, [&](tcp::snapshot& ar) {
            ar.value(1, ctx.place.index);
            persist_server(ar, server);
        });
    }
}

restorer::restorer(host& services, const settings& config)
    : services_(services), ctx_(services.shared_context()), config_(config) {
    if (inline_mode* mode = services.transit()) {
        mode->record().clear();  // the workers' shares of it have changed, so it is written anew
    }
}

void restorer::read(tcp::snapshot& chunk) {
    chunk.each(stored::origin, [&] { read_origin(chunk); });
    chunk.each(stored::flow, [&] { read_flow(chunk); });
    chunk.each(stored::orphan, [&] { read_orphan(chunk); });
    chunk.each(stored::server, [&] { read_server(chunk); });
}

void restorer::read_origin(tcp::snapshot& ar) {
    const uint64_t id = ar.value(1, uint64_t{});
    former_origin found;
    tcp::snapshot same_again({});
    ar.record(2, false, [&] {
        persist_listener(ar, found.listener.emplace());
        same_again.record(2, true, [&] { persist_listener(same_again, *found.listener); });
    });
    ar.record(3, false, [&] {
        persist_sides(ar, found.sides.emplace());
        same_again.record(3, true, [&] { persist_sides(same_again, *found.sides); });
    });
    if (ar.met_missing_port()) {
        origin_ids_[id] = &origins_[""];
        return;
    }
    const std::string form(same_again.written().begin(), same_again.written().end());
    origin_ids_[id] = &origins_.try_emplace(form, std::move(found)).first->second;
}

// Null if nothing here can carry such a flow.
flow* restorer::make_flow(former_origin& from, uint16_t client_port) {
    if (from.listener) {
        from.made = from.made != nullptr ? from.made : &services_.add_retired(*from.listener);
        auto& service = static_cast<listener&>(*from.made);
        return service.pool() != nullptr ? make_proxied_flow(service) : make_terminating_flow(service);
    }
    inline_mode* mode = services_.transit();
    if (from.made == nullptr && from.sides && mode != nullptr) {
        from.made = mode->add_retired(*from.sides);
    }
    if (from.made == nullptr) {
        return nullptr;
    }
    auto& former = static_cast<inline_mode::generation&>(*from.made);
    const uint32_t side = mode->side_of(client_port);
    return ctx_.tcp.memory().make<split_flow>(former, former.config.sides[side].profile,
                                              former.config.sides[1 - side].profile);
}

// A flow belongs to the worker that its client's leg is steered to.
void restorer::read_flow(tcp::snapshot& ar) {
    const auto from = origin_ids_.find(ar.value(1, uint64_t{}));
    wire::flow_key key;
    ar.key(2, key);
    const bool has_port = !ar.met_missing_port();
    if (ctx_.place.steered_to(key) != ctx_.place.index) {
        return;
    }
    if (from == origin_ids_.end()) {
        throw damaged_archive("a flow belongs to no service");
    }
    flow* made = has_port ? make_flow(*from->second, key.zone.port()) : nullptr;
    if (made == nullptr) {
        ++outcome_.lost;
        return;
    }
    try {
        const packet::path to_client{.key = key};
        made->charge_to(from->second->listener
                            ? ctx_.tcp.subscriber_at(to_client).value_or(tcp::client_key::of_peer(key))
                            : services_.transit()->client_of(to_client));
        made->persist(ar);
    } catch (...) {
        made->destroy();
        throw;
    }
    if (ar.met_missing_port()) {
        made->destroy();
        ++outcome_.lost;
    } else {
        ++outcome_.kept;
    }
}

void restorer::read_orphan(tcp::snapshot& ar) {
    packet::path to_client;
    ar.route(1, to_client);
    packet::path to_server{.prefix = to_client.prefix.vlan()};
    ar.record(2, false, [&] { ar.route(1, to_server); });
    inline_mode* mode = services_.transit();
    if (!ar.met_missing_port() && mode != nullptr &&
        ctx_.place.steered_to(to_client.key) == ctx_.place.index) {
        mode->adopt_orphan(to_client, to_server.prefix);
    }
}

void restorer::read_server(tcp::snapshot& ar) {
    const unsigned worker = ar.value(1, 0U);
    server_report server;
    persist_server(ar, server);
    const auto service = std::ranges::find(config_.listeners, server.service, &listener_settings::name);
    const auto* pool =
        service == config_.listeners.end() ? nullptr : std::get_if<proxy_settings>(&service->action);
    if (pool == nullptr || worker % ctx_.place.count != ctx_.place.index) {
        return;
    }
    const std::shared_ptr<server_status> status =
        services_.board().status_of(server.service, server.server, ctx_.place.count);
    pool_member& own = status->members[ctx_.place.index];
    own.connections.add(static_cast<int64_t>(server.connections));
    own.failures.add(static_cast<int64_t>(server.failures));
    if (!server.up && pool->health && status->up.exchange(false)) {
        status->changes_taken = ++status->changes;  // the earlier run has logged it
    }
}

restored_flows restorer::finish() {
    // The frozen workers have counted these flows already.
    ctx_.counted = {};
    ctx_.counted.add(counter::flows_failed, outcome_.lost);
    return outcome_;
}

}  // namespace aceline::service
