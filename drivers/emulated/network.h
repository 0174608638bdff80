// Production workers joined by emulated links, on virtual time. One seed gives one run. EAL must be running.
//
//     emulated::network net(seed);
//     auto& client = net.add_node(emulated::host_settings({{"198.18.0.2/24"}}));
//     auto& server = net.add_node(server_settings, {.workers = 3});
//     auto& wire = net.connect(client.port(), server.port(), {.rate = megabits(50), .delay = 10ms});
//     wire.forward.filter([](emulated::frame& f) { return f.is_syn() ? fate::drop : fate::pass; });
//     net.after(2s, [&] { wire.forward.clear_callbacks(); });
//     EXPECT_TRUE(net.run_until([&] { return server.flow_count() == 1; }, 10s));
//     EXPECT_EQ(net.shut_down(), 0);
#pragma once

#include "drivers/emulated/link.h"
#include "drivers/emulated/node.h"

namespace aceline::emulated {

// The end of a link with no stack behind it: a test sends and receives whole frames.
class raw_port final : public link_end {
public:
    explicit raw_port(world& shared) : world_(shared) {}

    void send(wire::bytes whole) { emit(world_.buffers.copy_of(whole)); }
    void deliver(packet::buffer arrived) override;

    std::function<void(const frame&)> on_frame;
    std::vector<std::vector<uint8_t>> received;  // kept only while on_frame is unset

private:
    world& world_;
};

// A learning Ethernet switch that takes no time.
class ethernet_switch {
public:
    explicit ethernet_switch(world& shared) : world_(shared) {}

    link_end& add_port() { return ports_.emplace_back(*this); }

private:
    struct switch_port final : link_end {
        explicit switch_port(ethernet_switch& parent) : owner(parent) {}
        void deliver(packet::buffer arrived) override { owner.forward(*this, std::move(arrived)); }
        using link_end::emit;
        ethernet_switch& owner;
    };

    void forward(switch_port& from, packet::buffer arrived);

    world& world_;
    std::deque<switch_port> ports_;
    std::map<std::array<uint8_t, 6>, switch_port*> learnt_;
};

struct network_options {
    uint32_t buffers = 65535;  // shared by the links and the nodes
    instant start{1000s};
};

class network {
public:
    explicit network(uint64_t seed = 1, const network_options& options = {});
    ~network();

    // Port p of the nth node, from 1, has the MAC address 02:00:00:00:n:p.
    node& add_node(const pipeline::settings& config, node_options options = {});
    raw_port& add_raw_port() { return raw_ports_.emplace_back(world_); }
    ethernet_switch& add_switch() { return switches_.emplace_back(world_); }
    link& connect(link_end& first, link_end& second, const link_settings& each_way = {}) {
        return connect(first, second, each_way, each_way);
    }
    link& connect(link_end& first, link_end& second, const link_settings& forward,
                  const link_settings& backward);

    instant now() const { return world_.now; }
    duration elapsed() const { return world_.now - start_; }
    // Runs `action` once, `delay` from now. It may change anything, and schedule further actions.
    void after(duration delay, std::function<void()> action);

    void run_for(duration span);
    // Stops as soon as `done` holds, which it is asked after every event. False if `limit` passed first.
    bool run_until(const std::function<bool()>& done, duration limit);

    // Mbufs held by nodes and links. It is zero when all is quiet and no connection holds data.
    uint32_t buffers_in_use() const;
    // Destroys all workers and links, and returns the mbufs that did not come back.
    uint32_t shut_down();

private:
    instant next_event() const;
    void run_due_events();
    void wake_nodes();

    world world_;
    instant start_;
    random_source random_;
    std::deque<node> nodes_;
    std::deque<raw_port> raw_ports_;
    std::deque<ethernet_switch> switches_;
    std::deque<link> links_;
    std::multimap<instant, std::function<void()>> actions_;
};

}  // namespace aceline::emulated
