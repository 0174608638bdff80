#include "app/bench/settings.h"

#include <fmt/format.h>

namespace aceline::bench {

std::vector<flow> flows_of(const settings& config) {
    constexpr double probes_per_second = 100;
    if (config.controls.empty()) {
        return {{config.workload, config.traffic}};
    }
    std::vector<flow> flows;
    const auto add = [&](std::string_view kind, size_t number, load::conversation talk) {
        load::client_settings traffic = config.traffic;
        talk.verify = traffic.talk.verify;
        talk.segment_limit = traffic.talk.segment_limit;
        talk.write_ahead = traffic.talk.write_ahead;
        traffic.talk = talk;
        traffic.connections = 1;
        traffic.profile.cc.congestion = config.controls[number % config.controls.size()];
        for (wire::endpoint& server : traffic.servers) {
            server.port = static_cast<uint16_t>(server.port + flows.size());
        }
        flows.push_back({fmt::format("{}{}", kind, number + 1), traffic});
    };
    const size_t each_way = (config.traffic.connections - config.controls.size()) / 2;
    for (size_t i = 0; i < 2 * each_way; ++i) {
        add(i < each_way ? "down" : "up", i % each_way, i < each_way ? load::download() : load::upload());
    }
    // A probe for each control, since that chooses the ECN codepoint, and with it the queue.
    load::conversation probe = load::exchanges(64, 64);
    probe.exchanges_per_second = probes_per_second;
    for (size_t i = 0; i < config.controls.size(); ++i) {
        add("probe", i, probe);
    }
    return flows;
}

}  // namespace aceline::bench
