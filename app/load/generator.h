// The load generator: clients and servers on one worker's own TCP.
//
//     load::generator near(client_worker), far(server_worker);
//     far.serve({.listen = {.port = 80}, .talk = load::download(1'000'000)});
//     auto& client = near.connect({.servers = {server}, .talk = load::download(1'000'000)});
//     ... poll until client.done(), then read client.results().
#pragma once

#include <deque>
#include <functional>

#include "app/load/results.h"
#include "app/load/workload.h"
#include "base/intrusive_list.h"
#include "base/timer_wheel.h"
#include "packet/path.h"
#include "pipeline/worker.h"
#include "tcp/segment.h"

namespace aceline::load {

class session;

// What a client and a server have in common: the connections of one conversation, and their results.
class party {
public:
    party(const party&) = delete;
    party& operator=(const party&) = delete;

    const load::results& results() const { return results_; }
    uint64_t open_count() const { return open_count_; }
    // Reports on the oldest connections that are open.
    std::vector<tcp::leg_report> open_legs(size_t most = results::most_kept) const;
    // Over all connections, open or closed.
    leg_totals totals() const;
    // Resets every open connection.
    void abort();

protected:
    party(tcp::stack& stack, timer_wheel& timers, const conversation& talk, const tcp::profile& profile,
          double offers_per_second);
    ~party();

    session& add_session(bool as_client);
    void for_each_session(size_t most, const std::function<void(session&)>& visit) const;
    // Of an open loop. It begins when `connections` are established.
    void offer_what_is_due(instant now, uint64_t connections);
    instant next_offer() const;

    tcp::stack& stack_;
    intrusive_list<session> sessions_;
    load::results results_;
    uint64_t open_count_ = 0;
    uint32_t opening_count_ = 0;
    double offers_per_second_;  // bytes or exchanges; zero in a closed loop

private:
    friend class session;
    void remove_session(session& ended);

    timer_wheel& timers_;
    conversation talk_;
    tcp::profile profile_;
    instant offers_began_ = never;
    uint64_t offered_ = 0;
};

class client final : public party {
public:
    // Throws input_error if a server has no route.
    client(pipeline::worker& worker, timer_wheel& timers, const client_settings& config);

    // Opens no more connections, and ends those that are open as soon as their conversation allows.
    void stop();
    // No connection is open, and none will be.
    bool done() const { return open_count_ == 0 && left_to_open_ == 0; }

private:
    friend class generator;

    bool has_one_to_stop() const;
    bool wants_to_open() const;
    void poll(instant now);
    instant next_deadline() const;
    bool open_one(instant due);
    void schedule_next_open(instant now);

    client_settings settings_;
    wire::worker_place place_;
    std::vector<packet::path> routes_;  // from each source to each server
    uint64_t cursor_;                   // over routes and ports
    uint64_t left_to_open_;
    instant next_open_;
    instant stop_at_;
    random_source random_;
    bool stopped_ = false;
};

class server final : public party {
public:
    server(tcp::stack& stack, timer_wheel& timers, const server_settings& config);

private:
    friend class generator;

    bool take(const tcp::segment& syn, const packet::path& reply);

    wire::endpoint listen_;
};

// It attaches itself to the worker, which must outlive it. Its servers come before the worker's services.
class generator final : public pipeline::activity {
public:
    explicit generator(pipeline::worker& worker);
    ~generator();

    client& connect(const client_settings& config) { return clients_.emplace_back(worker_, timers_, config); }
    server& serve(const server_settings& config) {
        return servers_.emplace_back(worker_.tcp(), timers_, config);
    }

    void poll(instant now) override;
    instant next_deadline() const override;
    bool on_unmatched(const tcp::segment& arrived, const packet::path& reply) override;

private:
    pipeline::worker& worker_;
    timer_wheel timers_;
    std::deque<client> clients_;
    std::deque<server> servers_;
};

}  // namespace aceline::load
