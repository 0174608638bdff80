#pragma once

#include "app/sim/outcome.h"
#include "app/sim/topology.h"

namespace aceline::sim {

// Sends one flood across both links, and counts what arrives.
class running_flood {
public:
    running_flood(topology& net, const scenario& plan, size_t index);

    void begin_measuring();
    void sample(duration interval);
    // Stops it.
    void end_measuring();
    const flood_outcome& outcome() const { return found_; }
    bool over() const { return network_.elapsed() >= settings_.stop; }

private:
    void send_next();

    emulated::network& network_;
    wire::ip_address client_;
    emulated::channel& entry_;
    flood settings_;
    random_source random_;
    std::vector<uint8_t> frame_;
    flood_outcome found_;
    uint64_t delivered_at_sample_ = 0;
    uint64_t delivered_at_warm_up_ = 0;
    duration measured_from_{};
};

}  // namespace aceline::sim
