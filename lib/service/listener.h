#pragma once

#include <memory>

#include "service/flow.h"
#include "service/server_pool.h"
#include "service/verdict.h"

namespace aceline::service {

// A service on one of our addresses.
class listener : public origin {
public:
    // `previous` is the listener of the same name that this one replaces, if any.
    listener(context& worker, const listener_settings& config, server_board& board, const listener* previous,
             std::shared_ptr<const std::vector<tcp::profile>> of_circuits = nullptr);

    const listener_settings& config() const { return config_; }
    const tcp::profile& client_profile(const packet::path& to_client) const {
        return profile_towards(to_client, config_.client);
    }
    // Null for `terminate`.
    server_pool* pool() const { return pool_.get(); }
    verdict on_unmatched(const tcp::segment& arrived, const packet::path& reply);

    bool in_service = false;  // false before a worker takes it, and after a reload has replaced it

private:
    std::optional<counter> reason_to_refuse(const tcp::client_key& client, bool has_cookie) const;

    listener_settings config_;
    std::unique_ptr<server_pool> pool_;
};

// Each makes a flow, and returns its client leg, or null if there is no memory.
tcp::connection* open_terminating_flow(listener& service, terminate_kind kind, const incoming& from);
tcp::connection* open_proxied_flow(listener& service, const incoming& from);

// Each makes a flow that is yet to be restored.
flow* make_terminating_flow(listener& service);
flow* make_proxied_flow(listener& service);

}  // namespace aceline::service
