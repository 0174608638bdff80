// One worker's IP layer: addresses, routes, neighbours and ICMP.
#pragma once

#include <optional>
#include <vector>

#include "base/rate.h"
#include "net/icmp.h"
#include "net/neighbours.h"
#include "net/routes.h"
#include "packet/path.h"
#include "wire/rss.h"

namespace aceline::net {

struct discovery_message;

class stack {
public:
    stack(const settings& config, std::vector<link> links, wire::worker_place place, packet::pool& buffers,
          packet::frame_sink& output);
    void reconfigure(const settings& config);

    // The same in two steps. prepare() may run on any thread; apply() leaves the old tables in `change`.
    struct prepared {
        routing_table routes;
        std::map<neighbour_id, wire::mac_address> fixed_neighbours;
    };
    prepared prepare(const settings& config) const;
    void apply(const settings& config, prepared& change);

    bool owns(wire::zone_id zone, const wire::ip_address& address) const;

    // Takes a frame, other than TCP or a tcp_error, for the port's own or a group MAC address. True if it was
    // ARP or NDP that the other workers must be given through overhear().
    bool receive(uint16_t port, const rte_mbuf& frame, const wire::frame_headers& headers, instant now);
    // Learns from a frame that another worker received, and sends no answer.
    void overhear(uint16_t port, const rte_mbuf& frame, instant now);

    // The way to `remote`, with our address, zone, tags and MTU filled in and the ports left at zero.
    std::optional<packet::path> route_to(const wire::ip_address& remote) const;
    // Changes whenever a path's remote_mac may have gone stale. Never path::unresolved or path::pinned.
    uint32_t link_version() const { return link_version_; }
    // Brings remote_mac and link_version up to date. False if the next hop has yet to answer; a path that has
    // had an address keeps it meanwhile.
    bool resolve(packet::path& route, instant now);
    // Keeps a frame for which resolve() failed, and sends it with its destination MAC filled in once known.
    void hold(const packet::path& route, packet::buffer frame, instant now);

    // Tells the links of our addresses, as at the start.
    void announce_again() {
        next_announcement_ = {};
        announced_once_ = false;
    }
    void poll(instant now) {
        if (now >= std::min(next_deadline(), next_review_)) {
            run_timers(now);
        }
    }
    instant next_deadline() const { return std::min(neighbours_.next_deadline(), next_announcement_); }
    void append_counters(std::vector<counter_sample>& samples) const;

private:
    bool on_discovery(const interface& on, const std::optional<discovery_message>& message, instant now);
    bool learn_from(const interface& on, const discovery_message& message, instant now);
    void on_datagram(const interface& on, const datagram& arrived, instant now);
    void run_timers(instant now);
    void solicit(instant now);
    void announce();
    void report_groups(const interface& on);
    void send(const interface& on, packet::buffer frame);
    void change_link_version();

    std::vector<link> links_;
    wire::worker_place place_;
    packet::pool& buffers_;
    packet::frame_sink& output_;
    counters<counter> counted_;
    routing_table routes_;
    neighbour_table neighbours_{counted_, output_};
    uint32_t link_version_ = 1;
    uint32_t icmp_per_second_;
    event_limiter icmp_limiter_;
    instant next_review_{};
    instant next_announcement_ = never;
    bool announced_once_ = false;
};

}  // namespace aceline::net
