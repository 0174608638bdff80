// The bounded table of next hops, for ARP and NDP alike.
#pragma once

#include <map>
#include <memory_resource>
#include <optional>
#include <vector>

#include "base/intrusive_list.h"
#include "base/time.h"
#include "net/counters.h"
#include "packet/frame_sink.h"
#include "wire/flow_key.h"

namespace aceline::net {

struct neighbour_id {
    uint32_t zone = 0;
    wire::ip_address address;

    friend auto operator<=>(const neighbour_id&, const neighbour_id&) = default;
};

class neighbour_table {
public:
    // How long an answer is trusted (RFC 4861 section 10).
    static constexpr duration reachable_time = 30s;

    neighbour_table(counters<counter>& counted, packet::frame_sink& output)
        : counted_(counted), output_(output) {}

    // `fixed` is left with the entries that it replaces.
    void configure(uint32_t limit, std::map<neighbour_id, wire::mac_address>& fixed);

    // The MAC address, if known. One that is unknown or old is asked for, through next_to_ask().
    // In a full table, only an `essential` neighbour evicts one that is in use.
    std::optional<wire::mac_address> use(const neighbour_id& id, instant now, bool essential = true);
    bool contains(const neighbour_id& id) const { return entries_.contains(id); }
    // Sends the frames that were waiting for it. True if paths must look up their next hop again.
    bool learn(const neighbour_id& id, const wire::mac_address& mac, instant now);
    void hold(const neighbour_id& id, packet::buffer frame);

    // A neighbour that is due a solicitation. Those that have had all of theirs are forgotten.
    std::optional<neighbour_id> next_to_ask(instant now);
    instant next_deadline() const {
        if (!to_ask_.empty()) {
            return to_ask_.front().ask_at;
        }
        return asked_.empty() ? never : asked_.front().ask_at;
    }
    size_t size() const { return entries_.size(); }

private:
    // It is on exactly one of the table's lists.
    struct entry : list_hook<entry> {
        neighbour_id id;
        std::optional<wire::mac_address> mac;
        instant confirmed{};
        instant ask_at = never;
        uint8_t times_asked = 0;
        bool wanted = false;  // by a path
        std::vector<packet::buffer> held;
    };

    entry* add(const neighbour_id& id, bool essential);
    void forget(entry& old);

    counters<counter>& counted_;
    packet::frame_sink& output_;
    uint32_t limit_ = 0;
    size_t frames_held_ = 0;
    std::map<neighbour_id, wire::mac_address> fixed_;
    // Ordered, so that no choice of addresses makes it slow.
    std::pmr::unsynchronized_pool_resource memory_;
    std::pmr::map<neighbour_id, entry> entries_{&memory_};
    // Each list is oldest first. An address scan can evict only from `overheard_`, which no path uses.
    intrusive_list<entry> overheard_;
    intrusive_list<entry> in_use_;
    intrusive_list<entry> to_ask_;
    intrusive_list<entry> asked_;
};

}  // namespace aceline::net
