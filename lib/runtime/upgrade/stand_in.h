// The old program's last work: serving the flows while the new one starts, and then freezing them.
//
// Starting DPDK takes far longer than moving the flows. So the old program forks before its exec, and the
// child, the stand-in, goes on polling the ports until the new program is ready for them.
#pragma once

#include "control/flow_log.h"
#include "runtime/upgrade/handoff.h"
#include "runtime/upgrade/subscribers.h"
#include "runtime/upgrade/totals.h"
#include "runtime/worker_threads.h"

namespace aceline::runtime {

// The worker threads have stopped, and no other thread uses any of this.
struct departing_appliance {
    worker_threads& threads;
    platform& hardware;
    control::flow_log& flow_log;
    const control::descriptor& snapshot;  // which has its header
    cpu_set_t spare_cpus;                 // which freezing may use beside the workers' own
    appliance_record record;
    departing_subscribers subscribers;
};

// Completes the snapshot. If it cannot, the snapshot lacks its end, which the next program notices.
void freeze_appliance(departing_appliance& leaving) noexcept;

// Returns false if there can be no stand-in. Otherwise it enters the stand-in in `next`. The new program
// sends a byte on the channel to have it stop, and gets one back once it has. It exits when the snapshot is
// complete, or at once if the channel closes.
bool start_stand_in(departing_appliance& leaving, handoff& next);

}  // namespace aceline::runtime
