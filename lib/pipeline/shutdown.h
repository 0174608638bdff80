// Resets all flows of a worker, no faster than the ports can carry the resets, and then waits for the ends'
// answers.
#pragma once

#include "pipeline/output.h"
#include "service/host.h"
#include "tcp/stack.h"

namespace aceline::pipeline {

class shutdown final : public activity {
public:
    // `rates` has this worker's share of each port's rate, or zero.
    shutdown(const shutdown_options& options, const std::vector<bit_rate>& rates, tcp::stack& tcp,
             service::host& services, output& out);

    void poll(instant now) override;
    instant next_deadline() const override { return progress_.finished ? never : next_step_; }
    shutdown_progress progress() const { return progress_; }

private:
    struct port_state {
        bit_rate rate;
        uint64_t slice_end = 0;  // the port's tx_packets once the last slice has left
        uint32_t steps_waited = 0;
    };

    bool slice_has_left(instant now);
    void reset_slice(instant now);
    bool is_quiet(instant now);

    tcp::stack& tcp_;
    service::host& services_;
    output& out_;
    uint32_t ports_down_;
    size_t flows_per_slice_;
    std::vector<port_state> ports_;
    shutdown_progress progress_;
    instant next_step_{};
    instant began_ = never;

    std::optional<uint64_t> cursor_ = 0;  // unset once the last slice is out
    std::vector<uint32_t> slice_;         // for each flow, a bit for each port that it uses
    duration longest_rtt_{};

    instant all_reset_at_ = never;
    instant last_reset_at_{};
    instant last_confirmed_at_{};
    uint64_t resets_sent_ = 0;
    size_t orphans_ = 0;
};

}  // namespace aceline::pipeline
