#include "service/server_pool.h"

#include <algorithm>
#include <cmath>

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

server_pool::server_pool(context& ctx, const std::string& service, const proxy_settings& config,
                         server_board& board, const server_pool* previous)
    : ctx_(ctx), config_(config), retry_profile_(config.server) {
    retry_profile_.timeouts.connect = std::min(retry_profile_.timeouts.connect, config.attempt_timeout);
    for (size_t i = 0; i < config.servers.size(); ++i) {
        servers_.push_back(board.status_of(service, config.servers[i], ctx.place.count));
        if (!config.health) {
            board.set_up(*servers_.back(), {});
        }
        weighted_ = weighted_ || config.servers[i].weight > 1;
        // Each worker begins with another server.
        const auto index = static_cast<uint32_t>((i + ctx.place.index) % config.servers.size());
        if (const pool_server& server = config.servers[index]; server.weight != 0) {
            (server.backup ? backups_ : primaries_).add(index, server.weight);
        }
    }
    if (config.health && ctx.place.index == 0 && !servers_.empty()) {
        checker_ = std::make_unique<health_checker>(ctx, *this, servers_, board,
                                                    previous != nullptr ? previous->checker_.get() : nullptr);
    }
}

server_pool::~server_pool() = default;

void server_pool::start() {
    random_ = random_source(unpredictable_seed(ctx_));
    if (checker_) {
        checker_->start();
    }
}

void server_pool::stop() {
    if (checker_) {
        checker_->stop();
    }
}

bool server_pool::is_idle() const {
    return !checker_ || checker_->is_idle();
}

void server_pool::abandon_checks() {
    if (checker_) {
        checker_->abandon();
    }
}

bool server_pool::can_try(tried_servers tried) const {
    for (size_t i = 0; i < servers_.size() && tried.count() <= config_.retries; ++i) {
        if (eligible(i, tried)) {
            return true;
        }
    }
    return false;
}

double server_pool::cost_of(size_t index, const wire::ip_address& client) const {
    const pool_server& server = config_.servers[index];
    if (config_.balance == balance::least_connections) {
        return static_cast<double>(servers_[index]->load.load(std::memory_order_relaxed)) / server.weight;
    }
    // Rendezvous hashing: when a server comes or goes, only its own clients move. With exponentially
    // distributed costs, each server has the lowest one in proportion to its weight.
    const double uniform =
        static_cast<double>(stable_hash(client, stable_hash(server.address, server.port)) >> 11) * 0x1p-53;
    return weighted_ ? -std::log1p(-uniform) / server.weight : uniform;
}

// Among the servers of the same rank as `first`, primary or backup. A tie goes to `first`.
size_t server_pool::cheapest_from(size_t first, const wire::ip_address& client, tried_servers tried) const {
    size_t best = first;
    double lowest = cost_of(first, client);
    for (size_t step = 1; step < servers_.size() && lowest != 0; ++step) {
        const size_t index = (first + step) % servers_.size();
        if (config_.servers[index].backup != config_.servers[first].backup || !eligible(index, tried)) {
            continue;
        }
        if (const double cost = cost_of(index, client); cost < lowest) {
            best = index;
            lowest = cost;
        }
    }
    return best;
}

pool_member* server_pool::choose(const wire::ip_address& client, tried_servers& tried) {
    if (tried.count() > config_.retries) {
        return nullptr;
    }
    const auto may_take = [&](uint32_t index) { return eligible(index, tried); };
    std::optional<uint32_t> next = primaries_.next(may_take);
    next = next ? next : backups_.next(may_take);
    if (!next) {
        return nullptr;
    }
    const size_t chosen =
        config_.balance == balance::round_robin ? *next : cheapest_from(*next, client, tried);
    tried.add(chosen);
    return &servers_[chosen]->members[ctx_.place.index];
}

std::optional<packet::path> server_pool::route_to(pool_member& server, std::optional<uint16_t> other_port) {
    const wire::endpoint& to = server.status->address;
    std::optional<packet::path> route = ctx_.net.route_to(to.address);
    // The member is shared with the pools of other reloads, which may have fewer sources.
    const size_t sources = std::max<size_t>(config_.sources.size(), 1);
    server.last_ports.resize(std::max(server.last_ports.size(), sources));
    counter failure = counter::dial_no_route;
    for (size_t step = 0; route && step < sources; ++step) {
        server.last_source = static_cast<uint32_t>((server.last_source + 1) % sources);
        wire::flow_key& key = route->key;
        key.remote_port = other_port.value_or(to.port);
        if (!config_.sources.empty()) {
            key.local_address = config_.sources[server.last_source];
        }
        if (key.local_address.is_v4() != to.address.is_v4()) {
            continue;
        }
        if (choose_port(key, server.last_ports[server.last_source])) {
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
        if (ctx_.place.steered_to(key) != ctx_.place.index) {
            // A stray leg had this port. Once that has gone, the port returns to the worker that it is
            // steered to.
            if (ctx_.tcp.env().find(key) == nullptr) {
                ctx_.place.strays->remove(key);
            }
        } else if (ctx_.tcp.available(key)) {
            last_port = key.local_port;
            return true;
        }
        key.local_port = random_port();
    }
    return false;
}

void server_pool::attach_flow(pool_member& server) const {
    server.active.add();
    server.connections.add();
    if (config_.balance == balance::least_connections) {
        server.status->load.fetch_add(1, std::memory_order_relaxed);
    }
}

pool_member* server_pool::reattach_flow(const wire::endpoint& server) {
    if (by_address_.empty()) {
        for (const std::shared_ptr<server_status>& status : servers_) {
            by_address_[status->address] = status.get();
        }
    }
    const auto found = by_address_.find(server);
    if (found == by_address_.end()) {
        return nullptr;
    }
    pool_member& member = found->second->members[ctx_.place.index];
    attach_flow(member);
    member.connections.add(-1);
    return &member;
}

void server_pool::detach_flow(pool_member& server) const {
    server.active.add(-1);
    if (config_.balance == balance::least_connections) {
        server.status->load.fetch_sub(1, std::memory_order_relaxed);
    }
}

void server_pool::append_reports(const std::string& service, std::vector<server_report>& reports) const {
    for (size_t i = 0; i < servers_.size(); ++i) {
        reports.push_back(
            report_of(service, config_.servers[i], {&servers_[i]->members[ctx_.place.index], 1}));
        reports.back().up = is_up(i);
    }
}

}  // namespace aceline::service
