// The statistics of earlier programs in this process that are not a worker's own counters.
#pragma once

#include "control/statistics.h"
#include "pipeline/snapshot.h"
#include "runtime/clock.h"

namespace aceline::runtime {

struct earlier_totals {
    instant started = read_clock();
    stored_counters counters;
    std::vector<stored_counters> nics;        // by port
    std::vector<control::worker_load> loads;  // by worker

    void add_nics(const std::vector<control::port_status>& ports, int sign = 1);
    void add_load(size_t worker, const control::worker_load& load);
    void add_to(control::statistics& state) const;
    // For a program with these ports and this many workers.
    earlier_totals renumbered(const pipeline::port_map& ports, size_t workers) const;

    void persist(archive& ar);
};

// The snapshot's first record after its header.
struct appliance_record {
    earlier_totals totals;
    instant stopped_at;     // when the workers last read their ports
    duration fork_pause{};  // for which they had not read them earlier, while the stand-in started

    void persist(archive& ar) {
        ar.field(1, totals);
        ar.field(2, stopped_at);
        ar.field(3, fork_pause);
    }
};

}  // namespace aceline::runtime
