// The worker: every stage of the data path, for one core. Production, tests, `sim` and `replay` all run this.
#pragma once

#include <functional>
#include <memory>
#include <memory_resource>
#include <span>
#include <vector>

#include "aqm/report.h"
#include "base/counters.h"
#include "base/secret.h"
#include "pipeline/port.h"
#include "pipeline/settings.h"
#include "service/report.h"
#include "subscribers/busiest.h"
#include "wire/rss.h"

namespace aceline::packet {
class pool;
struct path;
}  // namespace aceline::packet
namespace aceline::service {
class server_board;
struct flow_census;
struct restored_flows;
}  // namespace aceline::service
namespace aceline::subscribers {
class store;
}
namespace aceline::tcp {
class stack;
struct segment;
}  // namespace aceline::tcp
namespace aceline::net {
class stack;
}

namespace aceline::pipeline {

// What the workers of one appliance share: hand-over rings, rate budgets and keys.
class worker_group;
struct snapshot_header;
struct inheritance;
// `split_flow_record`: see service::make_shared_state.
std::shared_ptr<worker_group> make_worker_group(unsigned workers, size_t ports, const secret& key,
                                                std::span<std::byte> split_flow_record = {});
// For workers that will restore a snapshot with this header.
std::shared_ptr<worker_group> make_worker_group(unsigned workers, size_t ports, const snapshot_header& from,
                                                std::span<std::byte> split_flow_record);
const secret& key_of(const worker_group& group);
service::server_board& servers_of(worker_group& group);
// The store of the `subscribers` block, and then that of each port's `egress.subscribers`. Any may be empty.
std::vector<subscribers::store*> subscribers_of(worker_group& group);

// Buffers that one worker may hold outside NIC rings and AQM queues: those of connections, bursts and
// hand-over.
uint32_t worker_buffers(const settings& config);

struct worker_resources {
    std::shared_ptr<worker_group> group;
    unsigned index = 0;
    packet::pool* buffers = nullptr;     // its mbufs must hold a whole frame of the largest MTU
    std::vector<port_attachment> ports;  // as in settings::ports
    std::pmr::memory_resource* memory = std::pmr::new_delete_resource();  // for flows
};

struct port_report {
    std::vector<counter_sample> counters;
    aqm::egress_report egress;
    aqm::delay_histogram relay_delay;  // from arrival in order on one leg until first sent on this port
};

struct worker_report {
    std::vector<counter_sample> counters;  // the same names in the same order on every worker
    std::vector<port_report> ports;
    std::vector<service::server_report> servers;

    // Summed over the ports if it is one of theirs. Throws if there is no such counter.
    uint64_t value(std::string_view group, std::string_view name) const;
};

// Sees every frame as it comes from or goes to a port, on the worker's thread.
class frame_tap {
public:
    virtual void on_frames(uint16_t port, bool outgoing, std::span<rte_mbuf* const> frames, instant now) = 0;

protected:
    ~frame_tap() = default;
};

// Something else that opens connections on this worker, such as the load generator.
class activity {
public:
    virtual void poll(instant now) = 0;
    virtual instant next_deadline() const = 0;
    // A valid segment of no connection, for one of our own addresses, before the services see it. True if
    // taken.
    virtual bool on_unmatched(const tcp::segment& /*arrived*/, const packet::path& /*reply*/) {
        return false;
    }

protected:
    ~activity() = default;
};

struct shutdown_options {
    uint32_t ports_down = 0;  // a bit for each port that has no link
    // Whether the ends of split flows are probed until they confirm the reset.
    bool confirm_resets = true;
};

struct shutdown_progress {
    bool finished = false;
    uint64_t flows_reset = 0;      // the ports have taken the resets for both ends
    uint64_t flows_not_reset = 0;  // a port had no link, or took no frames
};

// What a reload needs, built ahead for one worker.
struct prepared_settings;

// Only one thread at a time may call a worker, except for prepare().
class worker {
public:
    worker(const settings& config, worker_resources resources);
    ~worker();

    // One burst from each port through every stage. Returns how many frames and connections it handled; 0
    // means it was idle. `now` never goes back.
    size_t poll(instant now);
    // Unless a frame arrives or is handed over, poll() has nothing to do before this. It may be in the past.
    instant next_deadline() const;

    // The ports, their MTUs and the limits on flows and TIME-WAIT must be as they were.
    void reconfigure(const settings& config, instant now);
    // The same in two steps, so that the worker's own share is short. prepare() may run on any thread while
    // the worker polls. Prepare every worker before any applies. apply() leaves what it replaces in `change`,
    // which the other thread should free.
    std::shared_ptr<prepared_settings> prepare(std::shared_ptr<const settings> config) const;
    void apply(prepared_settings& change, instant now);

    void drain();
    // Resets every flow in the polls that follow. Keep polling all workers until all have finished, since one
    // may receive for another.
    void begin_shutdown(const shutdown_options& options = {});
    shutdown_progress shutdown_so_far() const;

    // An upgrade; see pipeline/snapshot.h. The census goes in slices, as list_flows() does.
    uint64_t count_flows(uint64_t cursor, service::flow_census& census);
    // Only sends what waits in the ports' queues. True once they are empty.
    bool send_queued(instant now);
    // Between two polls. Several workers may be frozen at once, if the sink allows it.
    void freeze(const std::function<void(wire::bytes)>& sink);
    // Before any worker of the group is polled. Those of a group may be restored at once.
    service::restored_flows restore(const inheritance& from, const settings& config, instant now);

    worker_report report() const;
    // Leaves out the servers, which may be many. Any thread can read those from servers_of().
    worker_report report_counters() const;
    size_t flow_count() const;
    // The addresses of no circuit that have carried most of late, a few dozen for each port and direction.
    std::vector<subscribers::address_report> busiest_others() const;
    // Brings the subscribers' stores up to date at once. Its time grows with the number of busy circuits.
    void publish_usage();
    // Appends up to `most` flows and returns the next cursor. Start at 0; 0 again is the end.
    uint64_t list_flows(uint64_t cursor, size_t most, std::vector<service::flow_report>& flows) const;
    void observe_flows(service::flow_observer* observer);
    void set_tap(frame_tap* tap);

    // Attaching twice is the same as once.
    void attach(activity* extra);
    void detach(activity* extra);
    tcp::stack& tcp();
    net::stack& net();
    wire::worker_place place() const;

private:
    class stages;
    std::unique_ptr<stages> stages_;
};

}  // namespace aceline::pipeline
