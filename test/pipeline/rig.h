#pragma once

#include <gtest/gtest.h>

#include "app/load/generator.h"
#include "drivers/emulated/network.h"

namespace aceline::pipeline {

inline wire::endpoint at(const char* text) {
    return wire::parse_endpoint(text).value();
}

inline std::vector<uint8_t> arp_request(wire::mac_address from, const char* sender, const char* target) {
    std::vector<uint8_t> frame(42);
    wire::write_ethernet(frame.data(), {wire::mac_address::broadcast(), from, {}, wire::ether_type::arp});
    wire::store32(&frame[14], 0x0001'0800);  // Ethernet and IPv4
    wire::store32(&frame[18], 0x0604'0001);  // their lengths; a request
    wire::store_raw(&frame[22], from);
    wire::parse_ip_address(sender)->store_v4(&frame[28]);
    wire::parse_ip_address(target)->store_v4(&frame[38]);
    return frame;
}

// A proxy from port 80 of 198.18.0.1 and 2001:db8::1 to that of 198.18.1.2.
inline settings proxy_box() {
    auto made = emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"}, {"198.18.1.1/24"}});
    const service::proxy_settings onward{.servers = {at("198.18.1.2:80")}};
    made.services.listeners = {{"four", at("198.18.0.1:80"), {}, onward},
                               {"six", at("[2001:db8::1]:80"), {}, onward}};
    return made;
}

// A bump in the wire that splits flows to port 80.
inline settings inline_box() {
    auto made = emulated::host_settings({{}, {}});
    made.services.inline_mode = {.sides = {{{0}, {1}}}, .intercept = {{.ports = {{80, 80}}}}};
    return made;
}

struct rig_options {
    settings box = proxy_box();
    emulated::node_options node;
    emulated::link_settings links{.delay = 1ms};
    uint16_t server_mtu = 1500;
};

// client - near link - box - far link - server
struct rig {
    explicit rig(const rig_options& config)
        : transparent(config.box.services.inline_mode.has_value()),
          client(net.add_node(emulated::host_settings({{"198.18.0.2/23", "2001:db8::2/64"}}))),
          server(net.add_node(server_settings(config.server_mtu))),
          box(net.add_node(config.box, config.node)),
          near(net.connect(client.port(), box.port(0), config.links)),
          far(net.connect(box.port(1), server.port(), config.links)),
          clients(client.start<load::generator>(0)),
          servers(server.start<load::generator>(0)) {}
    ~rig() { EXPECT_EQ(net.shut_down(), 0) << "leaked mbufs"; }

    static settings server_settings(uint16_t mtu) {
        settings made = emulated::host_settings({{"198.18.1.2/23"}});
        made.ports[0].mtu = mtu;
        return made;
    }

    void serve(const load::conversation& talk) { servers.serve({{.port = 80}, talk}); }
    load::client& connect(const load::conversation& talk, uint32_t connections = 1,
                          const char* to = nullptr) {
        const char* usual = transparent ? "198.18.1.2:80" : "198.18.0.1:80";
        return clients.connect(
            {.servers = {at(to != nullptr ? to : usual)}, .talk = talk, .connections = connections});
    }
    load::client& start(const load::conversation& talk, uint32_t connections = 1, const char* to = nullptr) {
        serve(talk);
        return connect(talk, connections, to);
    }
    // Runs until the client is done, and returns how many of its connections got every byte right.
    uint64_t completed(const load::client& caller, duration limit = 60s) {
        net.run_until([&] { return caller.done(); }, limit);
        return caller.results().completed;
    }

    bool transparent;
    emulated::network net;
    emulated::node& client;
    emulated::node& server;
    emulated::node& box;
    emulated::link& near;
    emulated::link& far;
    load::generator& clients;
    load::generator& servers;
};

}  // namespace aceline::pipeline
