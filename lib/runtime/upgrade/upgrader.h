// The old program's side of `aceline upgrade`.
#pragma once

#include "control/server.h"
#include "runtime/supervisor.h"
#include "runtime/upgrade/handoff.h"

namespace aceline::runtime {

class upgrader {
public:
    upgrader(const launch& start, supervisor& appliance, control::worker_set& mailboxes,
             worker_threads& threads, platform& hardware, control::flow_log& flow_log)
        : start_(start),
          appliance_(appliance),
          mailboxes_(mailboxes),
          threads_(threads),
          hardware_(hardware),
          flow_log_(flow_log) {}

    // For a client's thread. It throws, having changed nothing, if the upgrade is refused. Otherwise this
    // program ends, and the next one answers the client.
    [[noreturn]] void upgrade(int client);

    // These two are for the main thread, so that no signal that it has taken is lost in the exec.
    // Carries out an upgrade that has been agreed, if there is one.
    void tick(control::server& commands, std::optional<control::server>& metrics);
    // Refuses that upgrade, and all later ones.
    void close();

private:
    struct agreed_upgrade {
        control::descriptor snapshot;
        control::descriptor own_program;
        int client = -1;
        control::descriptor subscriber_totals;
    };

    pipeline::snapshot_header take_census() const;
    agreed_upgrade agree(int client) const;

    const launch& start_;
    supervisor& appliance_;
    control::worker_set& mailboxes_;
    worker_threads& threads_;
    platform& hardware_;
    control::flow_log& flow_log_;

    std::mutex mutex_;
    std::condition_variable closing_;
    std::optional<agreed_upgrade> agreed_;
    bool closed_ = false;
};

}  // namespace aceline::runtime
