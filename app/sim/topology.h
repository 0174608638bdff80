#pragma once

#include "app/sim/access_tree.h"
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
    // Flows share a host if they have the same address, or none, and the same extra round-trip time.
    struct client_host {
        wire::ip_address address;
        emulated::node* node = nullptr;
    };
    using client_key = std::pair<std::optional<wire::ip_address>, duration>;
    const std::map<client_key, client_host>& clients() { return clients_; }
    // As conditions::node_links.
    const std::vector<emulated::link*>& node_links() const { return tree_.links(); }
    // The channels after which nothing marks a frame on its way down.
    const std::vector<emulated::channel*>& last_hops() const { return last_hops_; }
    // The link nearest to the client of a flood, which needs no host.
    emulated::link& link_of(const wire::ip_address& client);

    // Flow i is served on port first_port + i.
    static constexpr uint16_t first_port = 5001;
    // What a flow's client connects to.
    wire::endpoint target_of(size_t flow) const;
    // Of the first host that has no address of its own.
    static wire::ip_address usual_client(bool ipv6);
    // By the appliance or the servers.
    static bool is_taken(const wire::ip_address& address);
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
    emulated::link_end& join_clients();

    const scenario& plan_;
    bool has_tree_;  // clients may have any address
    access_tree tree_;
    emulated::network network_;
    std::map<client_key, client_host> clients_;
    std::vector<emulated::channel*> last_hops_;
    emulated::node* appliance_ = nullptr;
    emulated::node* servers_ = nullptr;
    emulated::link* access_ = nullptr;
    emulated::link* core_ = nullptr;
};

}  // namespace aceline::sim
