#pragma once

#include "app/sim/scenario.h"
#include "drivers/emulated/network.h"

namespace aceline::sim {

// What EAL needs for the scenario's packet buffers.
size_t megabytes_for(const scenario& plan);

// The nodes and links of a scenario. `forward` is up on both links.
class topology {
public:
    explicit topology(const scenario& plan);

    emulated::network& network() { return network_; }
    emulated::link& access() { return *access_; }
    emulated::link& core() { return *core_; }
    emulated::node& servers() { return *servers_; }
    // Null if the scenario has none.
    emulated::node* appliance() { return appliance_; }
    // One node for each extra round-trip time.
    const std::map<duration, emulated::node*>& clients() { return clients_; }

    // Flow i is served on port first_port + i.
    static constexpr uint16_t first_port = 5001;
    // What a flow's client connects to.
    wire::endpoint target_of(size_t flow) const;
    wire::ip_address client_address(size_t node) const;
    wire::ip_address server_address() const;
    bool splits(const flow& traffic) const;

    void apply(const conditions& next);
    uint64_t frames_above_mtu();

private:
    wire::ip_address address(int subnet, size_t host) const;
    pipeline::settings host(const wire::ip_address& own, uint16_t mtu) const;
    pipeline::settings appliance_settings() const;
    void add_nodes();
    void introduce_neighbours();
    void add_links();

    const scenario& plan_;
    emulated::network network_;
    std::map<duration, emulated::node*> clients_;
    emulated::node* appliance_ = nullptr;
    emulated::node* servers_ = nullptr;
    emulated::link* access_ = nullptr;
    emulated::link* core_ = nullptr;
};

}  // namespace aceline::sim
