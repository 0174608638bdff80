// What an upgrade keeps of the subscribers. Both parts may be large, so neither is moved in the pause: the
// overrides travel in the handoff, ahead of it, and the totals in a file that is written after it.
#pragma once

#include "control/socket.h"
#include "pipeline/snapshot.h"
#include "runtime/upgrade/handoff.h"
#include "runtime/worker_threads.h"
#include "subscribers/store.h"

namespace aceline::runtime {

// It takes all that needs a lock before the fork, since the lock's holder may not survive that.
class departing_subscribers {
public:
    departing_subscribers(pipeline::worker_group& group, const control::descriptor& totals_file);

    const std::vector<stored_override>& overrides() const { return overrides_; }
    // In the form of a snapshot. The workers have stopped. A failure costs only the totals, and the next
    // program reports it.
    void write_totals(worker_threads& threads) const;

private:
    void write_list(uint32_t list, service::chunk_writer& out) const;

    const control::descriptor& totals_file_;
    std::vector<subscribers::store*> stores_;
    std::vector<std::shared_ptr<const subscribers::directory>> known_;
    std::vector<stored_override> overrides_;
};

// Both pass over what the new configuration does not have.
void restore_overrides(const std::vector<stored_override>& overrides, const pipeline::port_map& ports,
                       pipeline::worker_group& group);
void restore_totals(pipeline::snapshot_reader file, const pipeline::port_map& ports,
                    pipeline::worker_group& group);

}  // namespace aceline::runtime
