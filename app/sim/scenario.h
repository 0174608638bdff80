// What a simulation is made of:  clients --access-- [lan appliance wan] --core-- servers.
// "Up" is towards the servers and "down" towards the clients.
#pragma once

#include <string>
#include <vector>

#include "app/load/workload.h"
#include "drivers/emulated/settings.h"
#include "pipeline/settings.h"
#include "subscribers/model.h"

namespace aceline::sim {

enum class role : uint8_t { none, proxy, inline_split };

// The appliance is frozen, and restored into new workers.
struct upgrade {
    duration at{};
    unsigned workers = 0;  // zero: as many as before
    duration pause{};
    bool links_down = false;
};

struct appliance {
    sim::role role = role::none;
    unsigned workers = 1;
    tcp::profile access;  // of its legs to the clients
    tcp::profile core;
    std::vector<tcp::profile> circuit_profiles;
    tcp::limits limits;
    std::vector<upgrade> upgrades;
};

struct two_way_link {
    emulated::link_settings up;
    emulated::link_settings down;
};

// Between a node of the subscribers' topology and all that is below it, on the clients' side of `access`.
struct node_link {
    std::string node;
    two_way_link link;
};

// All that may change during a run.
struct conditions {
    two_way_link access;
    two_way_link core;
    aqm::settings lan_egress;
    aqm::settings wan_egress;
    std::shared_ptr<const subscribers::network> plans;  // null: there are no subscribers
    std::vector<node_link> node_links;
};

struct change {
    duration at{};
    conditions to;
};

// Connections that hold one conversation.
struct flow {
    std::string name;
    load::client_settings client;  // `servers` is the simulator's to fill in
    tcp::profile server;
    duration extra_rtt{};
    bool split = true;                        // an inline appliance bridges it otherwise
    std::optional<wire::ip_address> address;  // its client's; unless set, the simulator chooses
};

// UDP that heeds no signal.
struct flood {
    std::string name;
    bit_rate rate;  // of whole frames, while it is on
    bool up = false;
    uint32_t packet_size = 1500;  // of the IP packet
    wire::ecn_codepoint ecn = wire::ecn_codepoint::not_ect;
    uint8_t dscp = 0;
    duration start{};
    duration stop = load::forever;
    duration burst{};  // it is on for this long, then off for `gap`; zero: always on
    duration gap{};
    std::optional<wire::ip_address> address;  // its client's
};

struct scenario {
    std::string name;
    std::string description;
    uint64_t seed = 1;
    duration length = 10s;       // it ends sooner if every flow does
    duration warm_up{};          // left out of rates and queue figures
    duration sample_interval{};  // zero: chosen from the length
    duration poll_interval{};    // see emulated::node_options
    bool ipv6 = false;
    uint16_t access_mtu = 1500;  // of the ports at both ends of that link
    uint16_t core_mtu = 1500;

    sim::appliance appliance;
    conditions initial;
    std::vector<change> changes;  // in the order of time
    std::vector<flow> flows;
    std::vector<flood> floods;
    std::vector<std::string> warnings;
};

// Keys, as set_key takes them, with values in place of the file's.
using overrides = std::vector<std::pair<std::string, std::string>>;

// These throw input_error with every mistake, each as "file:line: key: cause".
scenario load_scenario(const std::string& file, const overrides& changed = {});
scenario parse_scenario(const std::string& name, std::string_view yaml, const overrides& changed = {});
// The YAML of the scenario that runs when none is named.
std::string_view built_in_scenario();

}  // namespace aceline::sim
