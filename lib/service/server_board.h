// What all workers and the control threads share about the servers of the pools. It outlives reloads.
#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>

#include "service/health_reply.h"
#include "service/report.h"

namespace aceline::service {

// One thread writes it, without a locked instruction. Any thread may read it.
class shared_count {
public:
    void add(int64_t amount = 1) { value_.store(get() + amount, std::memory_order_relaxed); }
    uint64_t get() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<uint64_t> value_ = 0;
};

struct server_status;

// One worker's use of a server.
struct alignas(64) pool_member {
    server_status* status = nullptr;
    shared_count active;
    shared_count connections;
    shared_count failures;
    std::vector<uint16_t> last_ports;  // for each source address
    uint32_t last_source = 0;
};

struct alignas(64) server_status {
    server_status(const wire::endpoint& where, unsigned workers);

    bool is_up() const { return up.load(std::memory_order_relaxed); }

    const wire::endpoint address;
    std::vector<pool_member> members;  // by worker
    std::atomic<bool> up = true;
    std::atomic<uint32_t> load = 0;  // flows; kept only for least_connections

    // For the worker that makes the health checks.
    bool being_checked = false;
    uint32_t contrary_results = 0;  // in a row
    instant last_check = never;

    // For the board.
    std::atomic<check_result> last_failure{check_result{}};
    std::atomic<uint32_t> changes = 0;
    uint32_t changes_taken = 0;
};

struct server_change {
    std::string service;
    wire::endpoint server;
    bool up = false;
    check_result cause;  // of going down
};

// Any thread may call it. Only set_up() is for a worker that is polling, since the rest takes a lock.
class server_board {
public:
    // The same for every worker, for as long as any holds it.
    std::shared_ptr<server_status> status_of(const std::string& service, const wire::endpoint& server,
                                             unsigned workers);
    void forget_unused();

    void set_up(server_status& server, check_result last);
    // Each time that a server went down or came up since the last call.
    std::vector<server_change> take_changes();

    // The servers of every pool, summed over the workers.
    std::vector<server_report> report(const settings& config);
    bool has_usable_server(const std::string& service, const proxy_settings& pool);

private:
    std::shared_ptr<server_status> find(const std::string& service, const wire::endpoint& server);

    std::mutex mutex_;
    std::map<std::pair<wire::endpoint, std::string>, std::weak_ptr<server_status>> statuses_;
    std::atomic<bool> changed_ = false;
};

// `members` may be one worker's, or all.
server_report report_of(const std::string& service, const pool_server& config,
                        std::span<const pool_member> members);

}  // namespace aceline::service
