// The servers behind a proxy service: which to use next, and from which address and port.
#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>

#include "base/random.h"
#include "service/flow.h"
#include "service/settings.h"

namespace aceline::service {

// What all workers know of one server.
struct alignas(64) server_status {
    std::atomic<bool> up = true;
    std::atomic<uint32_t> load = 0;  // flows; kept only for least_connections
};

// Finds the same status for every worker. Thread-safe.
class health_board {
public:
    std::shared_ptr<server_status> status_of(const std::string& service, const wire::endpoint& server);

private:
    std::mutex mutex_;
    std::map<std::pair<std::string, wire::endpoint>, std::weak_ptr<server_status>> statuses_;
};

// One worker's view of a server. It survives reloads that keep the server.
struct pool_member {
    server_report totals;
    std::shared_ptr<server_status> status;
    std::vector<uint16_t> last_ports;  // for each source address
    size_t last_source = 0;

    bool up() const { return status->up.load(std::memory_order_relaxed); }
};

// The servers that one flow has tried. In a pool of more than 64, some share a bit and are passed over.
class tried_servers {
public:
    void add(size_t index) { bits_ |= uint64_t{1} << index % 64; }
    bool has(size_t index) const { return (bits_ >> index % 64 & 1) != 0; }
    uint32_t count() const { return static_cast<uint32_t>(std::popcount(bits_)); }

private:
    uint64_t bits_ = 0;
};

class health_checker;

class server_pool {
public:
    // The settings must outlive the pool.
    server_pool(context& ctx, const std::string& service, const proxy_settings& config, health_board& board,
                const server_pool* previous);
    ~server_pool();
    void stop_health_checks();

    const proxy_settings& config() const { return config_; }
    bool any_up() const { return can_try({}); }
    bool can_try(tried_servers tried) const;
    // Adds its choice to `tried`. Null if no server is left, or no retry.
    pool_member* choose(const wire::ip_address& client, tried_servers& tried);
    // The server leg's profile: the last attempt waits longer.
    const tcp::profile& profile_for(bool last_attempt) const {
        return last_attempt ? config_.server : retry_profile_;
    }
    // With an address and port that are free, and whose replies come to this worker.
    std::optional<packet::path> route_to(pool_member& server);

    void attach_flow(pool_member& server) const;
    void detach_flow(pool_member& server) const;
    void append_reports(std::vector<server_report>& reports) const;

private:
    bool eligible(size_t index, tried_servers tried) const {
        return !tried.has(index) && members_[index]->up();
    }
    uint64_t cost_of(const pool_member& server, const wire::ip_address& client) const;
    bool choose_port(wire::flow_key& key, uint16_t& last_port);

    context& ctx_;
    const proxy_settings& config_;
    tcp::profile retry_profile_;
    random_source random_;
    size_t next_member_;
    std::vector<std::shared_ptr<pool_member>> members_;
    std::vector<std::unique_ptr<health_checker>> checkers_;
};

}  // namespace aceline::service
