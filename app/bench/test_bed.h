#pragma once

#include "app/bench/ring_cable.h"
#include "app/bench/traffic_task.h"

namespace aceline::bench {

// The cables and addresses around a device under test in this process:
//     client 198.18.0.2... --- [198.18.0.1  target  198.19.0.1...] --- server 198.19.255.254
class test_bed {
public:
    test_bed(const settings& config, packet::pool& buffers);

    // The settings with the addresses of both sides and of the target filled in.
    const settings& addressed() const { return settings_; }
    pipeline::port_attachment client_port() const { return lan_.end(0); }
    pipeline::port_attachment server_port() const { return wan_.end(0); }
    // The forwarder answers no ARP, so all that it would find is given.
    std::vector<net::static_neighbour> neighbours_of(bool client) const;
    std::unique_ptr<task> make_target(const tcp::limits& limits, unsigned worker) const;

private:
    pipeline::settings appliance_settings(const tcp::limits& limits) const;

    settings settings_;
    packet::pool& buffers_;
    ring_cable lan_;
    ring_cable wan_;
    std::vector<wire::ip_prefix> proxy_sources_;
    std::shared_ptr<pipeline::worker_group> workers_;
};

}  // namespace aceline::bench
