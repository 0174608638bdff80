// One worker's services: it decides what becomes of TCP that belongs to no connection, and owns the flows.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "base/counters.h"
#include "net/stack.h"
#include "service/report.h"
#include "service/settings.h"
#include "service/verdict.h"
#include "wire/rss.h"

namespace aceline::tcp {
class stack;
struct segment;
}  // namespace aceline::tcp

namespace aceline::service {

struct context;
class inline_mode;
class listener;
class server_board;

// What the workers' services share, such as the health of servers. Thread-safe.
class shared_state;
// `split_flow_record` is memory that outlives the process, zeroed when new; it may be empty. After an
// upgrade, the flows in it are not leftovers.
std::shared_ptr<shared_state> make_shared_state(std::span<std::byte> split_flow_record,
                                                bool after_upgrade = false);
server_board& servers_of(shared_state& shared);
// How large that memory should be.
size_t split_flow_record_bytes(uint32_t flows_per_worker, unsigned workers);

class host {
public:
    host(const settings& config, std::shared_ptr<shared_state> shared, wire::worker_place place,
         tcp::stack& tcp, net::stack& net, packet::frame_sink& output, const std::vector<net::link>& links);
    ~host();

    // A reload in two steps. prepare() builds all that grows with the settings, and may run on any thread.
    // apply() swaps it in and leaves the old parts in `change`, for the caller to free. Flows that exist go
    // on as they began.
    struct prepared;
    std::shared_ptr<prepared> prepare(const settings& config) const;
    void apply(prepared& change);
    void set_probe_spacing(duration spacing);
    // From now on new flows are refused, or bridged inline.
    void drain();
    // Drains, and ends the health checks. With `confirm_resets`, split flows that we reset become orphans.
    void begin_shutdown(bool confirm_resets);
    // As list_flows(), and it resets the flows that it lists.
    uint64_t reset_flows(uint64_t cursor, size_t most, std::vector<flow_report>& flows);
    size_t orphan_count() const;

    // Null unless inline mode is configured. A reload neither adds nor removes it.
    inline_mode* transit();
    // A valid segment for one of our addresses, owned by this worker, of no connection. `reply` leads
    // straight back to its sender.
    verdict on_unmatched(const tcp::segment& arrived, const packet::path& reply);

    void poll(instant now);
    instant next_deadline() const;

    size_t flow_count() const;
    // Appends up to `most` flows and returns the next cursor. Start at 0; 0 again is the end.
    uint64_t list_flows(uint64_t cursor, size_t most, std::vector<flow_report>& flows) const;
    std::vector<server_report> servers() const;
    void observe_flows(flow_observer* observer);
    void append_counters(std::vector<counter_sample>& samples) const;

    // For service/snapshot.h.
    context& shared_context();
    server_board& board();
    // A service that takes no new flows, and lasts until a reload finds it without any.
    listener& add_retired(const listener_settings& config);

private:
    struct parts;
    std::unique_ptr<parts> parts_;
};

}  // namespace aceline::service
