#include "service/server_pool.h"

#include <algorithm>

#include "service/health.h"

namespace aceline::service {
namespace {

constexpr uint16_t first_source_port = 1024;

// Differs between runs, since the hash is keyed.
uint64_t unpredictable_seed(const context& ctx) {
    const auto port = static_cast<uint16_t>(ctx.place.index);
    return (uint64_t{ctx.tcp.hash_of({.local_port = port})} << 32 | ctx.tcp.hash_of({.remote_port = port})) +
           ctx.tcp.now().time_since_epoch().count();
}

uint64_t stable_hash(const wire::ip_address& address, uint64_t seed) {
    return random_source(random_source(seed ^ address.words[0]).next() ^ address.words[1]).next();
}

}  // namespace

std::shared_ptr<server_status> health_board::status_of(const std::string& service,
                                                       const wire::endpoint& server) {
    const std::scoped_lock lock(mutex_);
    std::erase_if(statuses_, [](const auto& each) { return each.second.expired(); });
    std::weak_ptr<server_status>& known = statuses_[{service, server}];
    std::shared_ptr<server_status> status = known.lock();
    if (status == nullptr) {
        known = status = std::make_shared<server_status>();
    }
    return status;
}

server_pool::server_pool(context& ctx, const std::string& service, const proxy_settings& config,
                         health_board& board, const server_pool* previous)
    : ctx_(ctx),
      config_(config),
      retry_profile_(config.server),
      random_(unpredictable_seed(ctx)),
      next_member_(ctx.place.index) {
    retry_profile_.timeouts.connect = std::min(retry_profile_.timeouts.connect, config.attempt_timeout);
    for (const wire::endpoint& address : config.servers) {
        std::shared_ptr<pool_member> member;
        if (previous != nullptr) {
            const auto kept = std::ranges::find(previous->config_.servers, address);
            if (kept != previous->config_.servers.end()) {
                member = previous->members_[kept - previous->config_.servers.begin()];
            }
        }
        if (member == nullptr) {
            member = std::make_shared<pool_member>(
                pool_member{{service, address}, board.status_of(service, address)});
        }
        member->last_ports.resize(std::max<size_t>(config.sources.size(), 1));
        if (!config.health) {
            member->status->up = true;
        } else if (ctx.place.index == 0) {
            const duration delay = config.health->interval * members_.size() / config.servers.size();
            checkers_.push_back(std::make_unique<health_checker>(ctx, *this, *member, delay));
        }
        members_.push_back(std::move(member));
    }
}

server_pool::~server_pool() = default;

void server_pool::stop_health_checks() {
    checkers_.clear();
}

bool server_pool::can_try(tried_servers tried) const {
    for (size_t i = 0; i < members_.size() && tried.count() <= config_.retries; ++i) {
        if (eligible(i, tried)) {
            return true;
        }
    }
    return false;
}

uint64_t server_pool::cost_of(const pool_member& server, const wire::ip_address& client) const {
    switch (config_.balance) {
        case balance::least_connections:
            return server.status->load.load(std::memory_order_relaxed);
        case balance::source_hash:
            // Rendezvous hashing: when a server comes or goes, only its own clients move.
            return stable_hash(client, stable_hash(server.totals.server.address, server.totals.server.port));
        case balance::round_robin:
            break;
    }
    return 0;
}

pool_member* server_pool::choose(const wire::ip_address& client, tried_servers& tried) {
    if (tried.count() > config_.retries) {
        return nullptr;
    }
    std::optional<size_t> best;
    uint64_t lowest = UINT64_MAX;
    for (size_t step = 0; step < members_.size() && lowest != 0; ++step) {
        const size_t index = (next_member_ + step) % members_.size();
        if (!eligible(index, tried)) {
            continue;
        }
        if (const uint64_t cost = cost_of(*members_[index], client); !best || cost < lowest) {
            best = index;
            lowest = cost;
        }
    }
    if (!best) {
        return nullptr;
    }
    next_member_ = *best + 1;
    tried.add(*best);
    return members_[*best].get();
}

std::optional<packet::path> server_pool::route_to(pool_member& server) {
    const wire::endpoint& to = server.totals.server;
    std::optional<packet::path> route = ctx_.net.route_to(to.address);
    // The member is shared with the pools of other reloads, which may have fewer sources.
    const size_t sources = std::max<size_t>(config_.sources.size(), 1);
    counter failure = counter::dial_no_route;
    for (size_t step = 0; route && step < sources; ++step) {
        server.last_source = (server.last_source + 1) % sources;
        wire::flow_key& key = route->key;
        key.remote_port = to.port;
        if (!config_.sources.empty()) {
            key.local_address = config_.sources[server.last_source];
        }
        if (key.local_address.is_v4() != to.address.is_v4()) {
            continue;
        }
        if (choose_port(key, server.last_ports[server.last_source % server.last_ports.size()])) {
            return route;
        }
        failure = counter::dial_no_port;
    }
    ctx_.counted.add(failure);
    return std::nullopt;
}

// Ports are taken in order from a random start, so that each is reused as late as possible. Busy ports come
// in runs, so the search jumps to a random port when it meets one. Its length is bounded for when all are
// busy.
bool server_pool::choose_port(wire::flow_key& key, uint16_t& last_port) {
    const auto random_port = [this] {
        return static_cast<uint16_t>(first_source_port + random_.below(65536 - first_source_port));
    };
    constexpr unsigned most_tries = 512;
    key.local_port = last_port == 0 ? random_port() : last_port;
    for (unsigned step = 0; step < most_tries * ctx_.place.count; ++step) {
        key.local_port = key.local_port == UINT16_MAX ? first_source_port : key.local_port + 1;
        if (!ctx_.place.owns(key)) {
            continue;
        }
        if (ctx_.tcp.available(key)) {
            last_port = key.local_port;
            return true;
        }
        key.local_port = random_port();
    }
    return false;
}

void server_pool::attach_flow(pool_member& server) const {
    ++server.totals.active;
    ++server.totals.connections;
    if (config_.balance == balance::least_connections) {
        server.status->load.fetch_add(1, std::memory_order_relaxed);
    }
}

void server_pool::detach_flow(pool_member& server) const {
    --server.totals.active;
    if (config_.balance == balance::least_connections) {
        server.status->load.fetch_sub(1, std::memory_order_relaxed);
    }
}

void server_pool::append_reports(std::vector<server_report>& reports) const {
    for (const auto& member : members_) {
        reports.push_back(member->totals);
        reports.back().up = member->up();
    }
}

}  // namespace aceline::service
