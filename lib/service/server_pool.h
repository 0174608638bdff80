// The servers behind a proxy service: which to use next, and from which address and port.
#pragma once

#include <memory>

#include "base/random.h"
#include "service/flow.h"
#include "service/rotation.h"
#include "service/server_board.h"

namespace aceline::service {

// The servers that one flow has tried. In a pool of more than 64, some share a bit and are passed over.
class tried_servers {
public:
    void add(size_t index) { bits_ |= uint64_t{1} << index % 64; }
    bool has(size_t index) const { return (bits_ >> index % 64 & 1) != 0; }
    uint32_t count() const { return static_cast<uint32_t>(std::popcount(bits_)); }

    void persist(archive& ar) { ar.field(1, bits_); }

private:
    uint64_t bits_ = 0;
};

class health_checker;

class server_pool {
public:
    // Any thread may build one, and any may destroy one that is idle. The settings must outlive it.
    server_pool(context& ctx, const std::string& service, const proxy_settings& config, server_board& board,
                const server_pool* previous);
    ~server_pool();

    // The rest is for the worker. These three take constant time.
    void start();
    // No further health check begins.
    void stop();
    bool is_idle() const;
    // Drops the health checks that are under way.
    void abandon_checks();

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
    std::optional<packet::path> route_to(pool_member& server,
                                         std::optional<uint16_t> other_port = std::nullopt);

    void attach_flow(pool_member& server) const;
    // The same for a restored flow, whose connection has been counted. Null if there is no such server.
    pool_member* reattach_flow(const wire::endpoint& server);
    void detach_flow(pool_member& server) const;
    void append_reports(const std::string& service, std::vector<server_report>& reports) const;

private:
    bool is_up(size_t index) const { return !config_.health || servers_[index]->is_up(); }
    bool eligible(size_t index, tried_servers tried) const {
        return !tried.has(index) && config_.servers[index].weight != 0 && is_up(index);
    }
    double cost_of(size_t index, const wire::ip_address& client) const;
    size_t cheapest_from(size_t first, const wire::ip_address& client, tried_servers tried) const;
    bool choose_port(wire::flow_key& key, uint16_t& last_port);

    context& ctx_;
    const proxy_settings& config_;
    tcp::profile retry_profile_;
    random_source random_{0};
    std::vector<std::shared_ptr<server_status>> servers_;  // as in the settings
    std::map<wire::endpoint, server_status*> by_address_;  // only for restored flows
    rotation primaries_;
    rotation backups_;
    bool weighted_ = false;
    std::unique_ptr<health_checker> checker_;  // on the first worker only
};

}  // namespace aceline::service
