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

// What the workers' services share, such as the health of servers. Thread-safe.
class shared_state;
// `split_flow_record` is memory that outlives the process, zeroed when new; it may be empty.
std::shared_ptr<shared_state> make_shared_state(std::span<std::byte> split_flow_record);
// How large that memory should be.
size_t split_flow_record_bytes(uint32_t flows_per_worker, unsigned workers);

class host {
public:
    host(const settings& config, std::shared_ptr<shared_state> shared, wire::worker_place place,
         tcp::stack& tcp, net::stack& net, packet::frame_sink& output, const std::vector<net::link>& links);
    ~host();

    // Flows that exist go on as they began.
    void reconfigure(const settings& config);
    // From now on new flows are refused, or bridged inline.
    void drain();
    void reset_all_flows();

    // On an inline port: false only if this TCP packet can neither begin nor belong to a split flow.
    bool may_be_split(const wire::flow_key& key) const;
    // A valid segment, owned by this worker, of no connection. `reply` leads straight back to its sender.
    // `in_transit`: it came on an inline port and is not for one of our addresses.
    verdict on_unmatched(const tcp::segment& arrived, const packet::path& reply, bool in_transit);
    // A segment in transit, not a SYN, for a connection whose SYN is still held. True if the server's answer
    // went round us: the flow is then forgotten and the frame is bridged.
    bool yield_to_bypass(tcp::connection& held, const tcp::segment& arrived);
    // For each segment in transit that `leg` is about to take: the other leg sends with the same headers.
    void mirror_headers(tcp::connection& leg, const wire::ethernet_header& ethernet, uint8_t dscp);
    // `frame` is an ICMP error that `leg` has accepted as ending its attempt to connect; called before it
    // closes.
    void on_dial_error(tcp::connection& leg, const rte_mbuf& frame);

    void poll(instant now);
    instant next_deadline() const;

    size_t flow_count() const;
    // Appends up to `most` flows and returns the next cursor. Start at 0; 0 again is the end.
    uint64_t list_flows(uint64_t cursor, size_t most, std::vector<flow_report>& flows) const;
    std::vector<server_report> servers() const;
    void observe_flows(flow_observer* observer);
    void append_counters(std::vector<counter_sample>& samples) const;

private:
    struct parts;
    std::unique_ptr<parts> parts_;
};

}  // namespace aceline::service
