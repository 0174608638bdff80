#pragma once

#include "service/server_pool.h"

namespace aceline::service {

// Checks the servers of one pool in turn, and marks them up or down for every worker. It has one timer
// whatever their number, so a reload starts and stops it in constant time.
class health_checker final : task {
public:
    // It goes on with the server that `previous`, if any, would have checked next.
    health_checker(context& ctx, server_pool& pool, std::span<const std::shared_ptr<server_status>> servers,
                   server_board& board, const health_checker* previous);

    void start() { ctx_.tasks.arm(*this, ctx_.tcp.now()); }
    // Checks that are under way finish, and count.
    void stop() { cancel(); }
    bool is_idle() const { return checks_.empty(); }
    void abandon();

private:
    class check;

    void run(instant now) override;
    void begin_check(server_status& server, instant now);
    void count(server_status& server, check_result result);

    context& ctx_;
    server_pool& pool_;
    std::span<const std::shared_ptr<server_status>> servers_;
    server_board& board_;
    const health_check& config_;
    tcp::profile profile_;
    std::shared_ptr<size_t> next_server_;
    instant round_began_{};
    size_t checked_in_round_ = 0;
    intrusive_list<check> checks_;
};

}  // namespace aceline::service
