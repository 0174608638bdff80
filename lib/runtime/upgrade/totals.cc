#include "runtime/upgrade/totals.h"

namespace aceline::runtime {
namespace {

// The longest absences are those of this program alone.
void accumulate_load(control::worker_load& sum, const control::worker_load& more) {
    sum.polls += more.polls;
    sum.busy += more.busy;
    sum.total += more.total;
    sum.jobs.total += more.jobs.total;
    sum.jobs.over_limit += more.jobs.over_limit;
}

}  // namespace

void earlier_totals::add_nics(const std::vector<control::port_status>& ports, int sign) {
    nics.resize(ports.size());
    for (size_t i = 0; i < ports.size(); ++i) {
        nics[i].add(ports[i].counters, sign);
    }
}

void earlier_totals::add_load(size_t worker, const control::worker_load& load) {
    loads.resize(std::max(loads.size(), worker + 1));
    accumulate_load(loads[worker], load);
}

void earlier_totals::add_to(control::statistics& state) const {
    state.uptime = read_clock() - started;
    counters.add_to(state.counters);
    for (size_t i = 0; i < nics.size(); ++i) {
        nics[i].add_to(state.ports.at(i).counters);
    }
    for (size_t i = 0; i < loads.size(); ++i) {
        accumulate_load(state.workers.at(i).load, loads[i]);
    }
}

earlier_totals earlier_totals::renumbered(const pipeline::port_map& ports, size_t workers) const {
    earlier_totals moved{.started = started, .counters = counters};
    for (size_t i = 0; i < nics.size(); ++i) {
        if (const std::optional<uint16_t> index = ports.at(i)) {
            moved.nics.resize(std::max<size_t>(moved.nics.size(), *index + 1));
            moved.nics[*index] = nics[i];
        }
    }
    for (size_t i = 0; i < loads.size(); ++i) {
        moved.add_load(i % workers, loads[i]);
    }
    return moved;
}

void earlier_totals::persist(archive& ar) {
    ar.field(1, started);
    ar.field(2, counters);
    ar.list(3, nics, [&](stored_counters& nic) { nic.persist(ar); });
    ar.list(4, loads, [&](control::worker_load& load) {
        ar.field(1, load.polls);
        ar.field(2, load.busy);
        ar.field(3, load.total);
        ar.field(4, load.jobs.total);
        ar.field(5, load.jobs.over_limit);
    });
}

}  // namespace aceline::runtime
