// The keys of a scenario that describe an access network.
#pragma once

#include <map>

#include "app/sim/scenario.h"
#include "config/sections.h"

namespace aceline::sim {

class subscribers_reader {
public:
    // `first` is the same link at the start of the run.
    using link_reader =
        std::function<void(const config::block& from, two_way_link& into, const two_way_link& first)>;

    subscribers_reader(scenario& plan, const config::profile_table& profiles, link_reader read_link)
        : plan_(plan), profiles_(profiles), read_link_(std::move(read_link)) {}

    // A `subscribers` block, once `into` has its ports.
    void read_plans(const config::block& keys, conditions& into);
    // The `links` of the scenario, or with `is_change` those of one of its changes.
    void read_links(const config::block& parent, bool is_change, conditions& into) const;
    // The `subscribers`, `circuits`, `nodes` and `links` of a change.
    void read_change(const config::block& from, conditions& into);
    // The `circuit` or the `address` of a flow or a flood. Only a flow has an `extra_rtt`.
    std::optional<wire::ip_address> read_client(const config::block& from, std::optional<duration> extra_rtt);

private:
    std::optional<std::string> objection_to(const wire::ip_address& address,
                                            std::optional<duration> extra_rtt) const;
    std::optional<wire::ip_address> address_in(uint32_t circuit, std::optional<duration> extra_rtt) const;

    scenario& plan_;
    const config::profile_table& profiles_;
    link_reader read_link_;
    std::map<wire::ip_address, duration> hosts_;  // with the extra_rtt of each
};

// Whether a plan, a node or a node's link limits the client at this address.
bool limits_client(const conditions& state, const wire::ip_address& client, bool up);

}  // namespace aceline::sim
