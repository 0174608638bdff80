#pragma once

#include "service/server_pool.h"

namespace aceline::service {

// Opens a connection to one server at intervals, and marks it up or down for every worker.
class health_checker final : task, tcp::application {
public:
    health_checker(context& ctx, server_pool& pool, pool_member& server, duration first_delay);

private:
    void run(instant now) override;
    void on_established(tcp::connection& leg) override;
    void on_data(tcp::connection& /*leg*/, std::span<packet::slice> /*payload*/) override {}
    void on_fin(tcp::connection& /*leg*/) override {}
    void on_closed(tcp::connection& leg, tcp::close_reason reason) override;

    context& ctx_;
    server_pool& pool_;
    pool_member& server_;
    const health_check& config_;
    tcp::profile profile_;
    instant next_check_{};
    bool answered_ = false;
    uint32_t contrary_results_ = 0;  // in a row
    std::optional<tcp::connection> probe_;
};

}  // namespace aceline::service
