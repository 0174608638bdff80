// A client, a proxy and a server on net_ring ports, taking turns in one thread on virtual time. Only the
// proxy's polls are measured, so a run does the same work on any machine.
#pragma once

#include "app/bench/ring_cable.h"
#include "app/load/generator.h"
#include "packet/pool.h"

namespace aceline::speed {

class proxy_rig {
public:
    proxy_rig(load::client_settings traffic, bool offload_checksums);

    // Runs one round, and returns the TSC cycles that the proxy took.
    uint64_t turn();
    uint64_t proxy_counter(std::string_view group, std::string_view name) const {
        return proxy_.report().value(group, name);
    }
    const load::results& client() const { return client_->results(); }
    const load::results& server() const { return server_->results(); }
    bool proxy_is_running() const { return proxy_is_running_; }

private:
    packet::pool buffers_;
    bench::ring_cable lan_;
    bench::ring_cable wan_;
    pipeline::worker client_host_;
    pipeline::worker proxy_;
    pipeline::worker server_host_;
    load::generator near_{client_host_};
    load::generator far_{server_host_};
    load::client* client_ = nullptr;
    load::server* server_ = nullptr;
    instant now_{1000s};
    bool proxy_is_running_ = false;
};

}  // namespace aceline::speed
