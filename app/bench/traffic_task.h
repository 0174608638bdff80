#pragma once

#include "app/bench/delay_line.h"
#include "app/bench/task.h"
#include "app/load/generator.h"

namespace aceline::bench {

// What it takes to make a worker.
struct worker_plan {
    pipeline::settings settings;
    pipeline::worker_resources resources;
};

// One core's share of the generator: a client, a server or both, each a stack of its own behind a meter.
class traffic_task final : public task {
public:
    // `flows` are this core's share of the connections.
    traffic_task(const settings& config, const std::vector<flow>& flows,
                 const std::optional<worker_plan>& client, const std::optional<worker_plan>& server);

    size_t poll(instant now) override;
    void add_to(run_totals& totals, const busy_time& spent, bool last) const override;
    void close_connections() override;

private:
    struct host {
        host(const settings& config, worker_plan plan, duration delay);

        delay_line line;
        meter port;
        pipeline::worker worker;
        load::generator generator;
    };
    struct running_flow {
        load::client* client = nullptr;
        load::server* server = nullptr;
        bool downloads = false;

        flow_totals totals() const;
    };

    std::optional<host> client_host_;
    std::optional<host> server_host_;
    std::vector<running_flow> flows_;
};

}  // namespace aceline::bench
