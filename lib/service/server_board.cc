#include "service/server_board.h"

#include <algorithm>

namespace aceline::service {

server_status::server_status(const wire::endpoint& where, unsigned workers)
    : address(where), members(workers) {
    for (pool_member& member : members) {
        member.status = this;
    }
}

std::shared_ptr<server_status> server_board::status_of(const std::string& service,
                                                       const wire::endpoint& server, unsigned workers) {
    const std::scoped_lock lock(mutex_);
    std::weak_ptr<server_status>& known = statuses_[{server, service}];
    std::shared_ptr<server_status> status = known.lock();
    if (status == nullptr) {
        known = status = std::make_shared<server_status>(server, workers);
    }
    return status;
}

std::shared_ptr<server_status> server_board::find(const std::string& service, const wire::endpoint& server) {
    const std::scoped_lock lock(mutex_);
    const auto known = statuses_.find({server, service});
    return known == statuses_.end() ? nullptr : known->second.lock();
}

void server_board::forget_unused() {
    const std::scoped_lock lock(mutex_);
    std::erase_if(statuses_, [](const auto& each) { return each.second.expired(); });
}

void server_board::set_up(server_status& server, check_result last) {
    if (!last.passed()) {
        server.last_failure = last;
    }
    if (server.up.exchange(last.passed()) != last.passed()) {
        ++server.changes;
        changed_ = true;
    }
}

std::vector<server_change> server_board::take_changes() {
    std::vector<server_change> changes;
    if (!changed_.exchange(false)) {
        return changes;
    }
    const std::scoped_lock lock(mutex_);
    for (const auto& [key, known] : statuses_) {
        const std::shared_ptr<server_status> status = known.lock();
        while (status != nullptr && status->changes_taken != status->changes) {
            // A server starts as up, so every second change brings it back.
            changes.push_back(
                {key.second, key.first, ++status->changes_taken % 2 == 0, status->last_failure});
        }
    }
    return changes;
}

std::vector<server_report> server_board::report(const settings& config) {
    std::vector<server_report> reports;
    for (const listener_settings& listener : config.listeners) {
        const auto* pool = std::get_if<proxy_settings>(&listener.action);
        for (size_t i = 0; pool != nullptr && i < pool->servers.size(); ++i) {
            if (const std::shared_ptr<server_status> status = find(listener.name, pool->servers[i])) {
                reports.push_back(report_of(listener.name, pool->servers[i], status->members));
                reports.back().up = !pool->health || status->is_up();
            }
        }
    }
    return reports;
}

bool server_board::has_usable_server(const std::string& service, const proxy_settings& pool) {
    return std::ranges::any_of(pool.servers, [&](const pool_server& server) {
        const std::shared_ptr<server_status> status = find(service, server);
        return server.weight != 0 && status != nullptr && (!pool.health || status->is_up());
    });
}

server_report report_of(const std::string& service, const pool_server& config,
                        std::span<const pool_member> members) {
    server_report sum{.service = service, .server = config, .weight = config.weight, .backup = config.backup};
    for (const pool_member& member : members) {
        sum.active += member.active.get();
        sum.connections += member.connections.get();
        sum.failures += member.failures.get();
    }
    return sum;
}

}  // namespace aceline::service
