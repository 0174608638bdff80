// What one run of the benchmark does.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "app/load/workload.h"
#include "config/appliance.h"
#include "drivers/emulated/settings.h"

namespace aceline::bench {

// The device under test when it is in this process.
enum class built_in : uint8_t { proxy, inline_split, bridge, forwarder };

// The client's or the server's port.
struct side {
    std::string device;  // empty: this side is not ours
    std::vector<wire::ip_prefix> addresses;
    std::vector<wire::ip_address> gateways;
};

struct settings {
    std::string workload;  // its name, for reports
    load::client_settings traffic;
    bit_rate offered;                     // of payload in both directions together; zero: a closed loop
    std::vector<cc::algorithm> controls;  // of rrul, and empty for any other workload
    side client;
    side server;
    uint16_t server_port = 5001;
    uint16_t mtu = 1500;

    emulated::marking mark;  // on data, both sent and received
    double ack_loss = 0;     // of the pure ACKs that arrive
    duration delay{};        // added to the round trip

    duration length = 5s;
    duration warm_up = 1s;
    duration timeout = 10s;  // with a target that makes no progress

    std::vector<unsigned> cpus;  // of the generator
    config::choice hugepages = config::choice::automatic;
    std::vector<std::string> eal_arguments;
    bool software_checksums = false;
    bool yield_when_idle = false;

    built_in target = built_in::proxy;
    std::vector<unsigned>
        target_cpus;  // one for each worker; all that have the same take turns in one thread
    std::array<aqm::settings, 2> egress;  // of its ports to the client and to the server
    uint32_t clients = 1;                 // the fewest addresses that the client has

    bool in_process() const { return client.device.empty() && server.device.empty(); }
    bool has_client() const { return in_process() || !client.device.empty(); }
    // Whether the client's peer may be our own server, which would report the client's marks together with
    // any that we made on their way in.
    bool may_be_end_to_end() const {
        if (in_process()) {
            return target == built_in::bridge || target == built_in::forwarder;
        }
        return std::ranges::any_of(traffic.servers, [this](const wire::endpoint& peer) {
            return std::ranges::count(server.addresses, peer.address, &wire::ip_prefix::address) != 0;
        });
    }
    bool has_queues() const { return egress[0] != aqm::settings{} || egress[1] != aqm::settings{}; }
    bool has_server() const { return in_process() || !server.device.empty(); }
};

// Connections that hold one conversation. Flow i is served on the ith port after the server's.
struct flow {
    std::string name;
    load::client_settings traffic;
};
// Only rrul has more than one.
std::vector<flow> flows_of(const settings& config);

}  // namespace aceline::bench
