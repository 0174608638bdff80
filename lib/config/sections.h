// Readers of the blocks that a configuration and a scenario have in common.
#pragma once

#include <span>

#include "config/reader.h"
#include "pipeline/settings.h"
#include "subscribers/model.h"

namespace aceline::config {

tcp::profile read_profile(const block& keys);

// The `profiles` of a file. There is always one named `default`.
class profile_table {
public:
    explicit profile_table(const block& parent);
    // Reads a key whose value names a profile.
    const tcp::profile& choose(const block& keys, std::string_view key, std::string_view help = {}) const;
    // Null if the key is missing.
    const tcp::profile* choose_if_set(const block& keys, std::string_view key, std::string_view help) const;
    // These two are in the same order.
    const std::vector<std::string>& names() const { return names_; }
    const std::vector<tcp::profile>& all() const { return profiles_; }

private:
    std::vector<std::string> names_;
    std::vector<tcp::profile> profiles_;
};

// These take the block itself, as in read_egress(port.child("egress")), and the values for missing keys.
// `has_plans` says that there is a `subscribers` block.
aqm::settings read_egress(const block& keys, aqm::settings egress = {}, bool has_plans = false);
tcp::limits read_limits(const block& keys, tcp::limits limits = {});

// Throws bad_value for a group address, 0.0.0.0 and ::.
void require_unicast(const wire::ip_address& address);
// Adds the `addresses`, `gateway`, `vlan` and `vlans` of one port. Returns `vlan`.
uint16_t read_interfaces(const block& port, uint16_t index, net::settings& network);
// Adds the `routes` and `neighbours` of `parent`, once all interfaces are there. With `check_links`, each
// must be on the link of one.
void read_routes(const block& parent, bool check_links, net::settings& network);
// The port through which a packet to `address` leaves, if there is one.
std::optional<uint16_t> port_towards(const net::settings& network, const wire::ip_address& address);

// What services and inline rules refer to.
struct surroundings {
    const profile_table& profiles;
    std::span<const pipeline::port_settings> ports;
    const net::settings* network = nullptr;  // null: addresses are not checked against the ports

    // Complains at `key` if a leg with this profile must not send through this port.
    void check_signal(const block& keys, std::string_view key, const tcp::profile& leg, size_t port) const;
};

// The `services` and the `inline` of `parent`. Either may be missing.
std::vector<service::listener_settings> read_services(const block& parent, const surroundings& known);
std::optional<service::inline_settings> read_inline(const block& parent, const surroundings& known,
                                                    std::string default_state_file = {});

// Reads a `subscribers` block but for its `port`, once `into` has all else. Returns what deserves a warning.
std::vector<std::string> read_circuits_and_nodes(const block& keys, const profile_table& profiles,
                                                 pipeline::settings& into);
// The id of a circuit, or a name: any text.
value_type<std::string> label();
// These leave the rates that the block does not have.
void read_circuit_rates(const block& keys, subscribers::circuit& plan);
void read_node_rates(const block& keys, subscribers::node& link);

// A warning, if the `egress.subscribers` of a port that leaves out `subscriber_match` seem to need `source`.
std::optional<std::string> doubt_about_match(const pipeline::settings& settings, uint16_t port);

}  // namespace aceline::config
