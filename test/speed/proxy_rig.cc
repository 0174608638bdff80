#include "test/speed/proxy_rig.h"

#include <rte_cycles.h>

#include "drivers/emulated/node.h"

namespace aceline::speed {
namespace {

constexpr duration turn_length = 5us;
constexpr int polls_for_each_host = 2;

uint8_t cables_made = 0;  // DPDK does not let the name of a closed net_ring port be used again

pipeline::worker make_host(std::initializer_list<std::initializer_list<const char*>> addresses,
                           packet::pool& buffers, const std::vector<pipeline::port_attachment>& ports) {
    pipeline::settings config = emulated::host_settings(addresses);
    config.limits = {};
    if (ports.size() == 2) {
        const service::proxy_settings proxy{.servers = {*wire::parse_endpoint("198.18.1.2:80")}};
        config.services.listeners = {{"speed", *wire::parse_endpoint("198.18.0.1:80"), {}, proxy}};
    }
    return {config,
            {.group = pipeline::make_worker_group(1, ports.size(), secret{{1, ports.size()}}),
             .buffers = &buffers,
             .ports = ports}};
}

}  // namespace

proxy_rig::proxy_rig(load::client_settings traffic, bool offload_checksums)
    : buffers_({.buffers = 65535}),
      lan_(cables_made++, buffers_, offload_checksums),
      wan_(cables_made++, buffers_, offload_checksums),
      client_host_(make_host({{"198.18.0.2/24"}}, buffers_, {lan_.end(0)})),
      proxy_(make_host({{"198.18.0.1/24"}, {"198.18.1.1/24"}}, buffers_, {lan_.end(1), wan_.end(1)})),
      server_host_(make_host({{"198.18.1.2/24"}}, buffers_, {wan_.end(0)})) {
    turn();
    traffic.servers = {*wire::parse_endpoint("198.18.0.1:80")};
    server_ = &far_.serve({.listen = {.port = 80}, .talk = traffic.talk});
    client_ = &near_.connect(traffic);
}

uint64_t proxy_rig::turn() {
    now_ += turn_length;
    for (int i = 0; i < polls_for_each_host; ++i) {
        client_host_.poll(now_);
        server_host_.poll(now_);
    }
    proxy_is_running_ = true;
    const uint64_t began = rte_rdtsc_precise();
    proxy_.poll(now_);
    const uint64_t cycles = rte_rdtsc_precise() - began;
    proxy_is_running_ = false;
    return cycles;
}

}  // namespace aceline::speed
