// The new program's side of an upgrade: the program that this process was a moment ago.
#pragma once

#include "config/appliance.h"
#include "control/socket.h"
#include "runtime/platform.h"
#include "runtime/upgrade/handoff.h"
#include "runtime/upgrade/totals.h"

namespace aceline::runtime {

// The methods are in the order in which a start calls them.
class predecessor {
public:
    // Gives `start` the program's path, which the way back would otherwise lose.
    predecessor(launch& start, handoff from);

    // Whether the upgrade has failed, and this is the former program again.
    bool came_back() const { return !from_.failure.empty(); }
    std::string config_text(const std::string& file) const;
    // Throws input_error if the settings cannot keep the flows.
    void review(const config::appliance& settings);
    const pipeline::snapshot_header& header() const { return header_; }

    // The socket that listened there already, if one did.
    control::descriptor listener_at(const std::string& path) const;
    control::descriptor listener_at(const std::optional<wire::endpoint>& where);
    bool has_locked(const std::string& state_file) const {
        return from_.stand_in != 0 && state_file == from_.state_file;
    }

    // For ports that two programs cannot have open at once.
    void wait_for_ports();
    // Once the workers exist, and with them the circuits.
    void restore_overrides(pipeline::worker_group& group) const;
    // The pause begins here at the latest.
    void take_ports(platform& hardware);
    // For each worker, on its own thread.
    void restore(pipeline::worker& worker, const pipeline::settings& config);
    // The workers are about to poll. From here on there is no way back.
    void end_pause();
    const earlier_totals& totals() const { return totals_; }
    // While the workers poll, and before any client can see the figures.
    void restore_subscriber_totals(pipeline::worker_group& group) const;
    // Waits for the stand-in to exit, closes all that was inherited, and answers `aceline upgrade`.
    void conclude(const config::appliance& settings);

    // For a start that has failed. It returns only if there is no way back.
    void go_back(const std::exception& cause) const;

private:
    template <class Step>
    void attempt(Step step) const;
    void release();
    void reap_stand_in();
    pipeline::snapshot_source source(int file) const;
    pipeline::snapshot_source source() const { return source(from_.snapshot); }

    const launch& start_;
    handoff from_;
    pipeline::snapshot_header header_;
    pipeline::port_map ports_;
    bool released_ = false;
    appliance_record frozen_{.stopped_at = read_clock()};
    earlier_totals totals_;
    std::mutex mutex_;
    service::restored_flows flows_;
    std::optional<duration> pause_;
};

}  // namespace aceline::runtime
