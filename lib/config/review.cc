// What there is to say about settings that are valid.
#include <algorithm>
#include <functional>

#include "config/appliance.h"
#include "subscribers/model.h"

namespace aceline::config {
namespace {

std::vector<const tcp::profile*> profiles_in_use(const pipeline::settings& settings) {
    const service::settings& services = settings.services;
    std::vector<const tcp::profile*> used;
    if (const auto& network = settings.subscribers.network) {
        std::vector<bool> seen(services.circuit_profiles.size());
        for (const subscribers::circuit& plan : network->circuits) {
            if (plan.profile != 0 && !seen[plan.profile - 1]) {
                seen[plan.profile - 1] = true;
                used.push_back(&services.circuit_profiles[plan.profile - 1]);
            }
        }
    }
    for (const service::listener_settings& listener : services.listeners) {
        used.push_back(&listener.client);
        if (const auto* pool = std::get_if<service::proxy_settings>(&listener.action)) {
            used.push_back(&pool->server);
        }
    }
    if (services.inline_mode) {
        for (const service::inline_side& side : services.inline_mode->sides) {
            used.push_back(&side.profile);
        }
        for (const service::intercept_rule& rule : services.inline_mode->intercept) {
            for (const std::optional<tcp::profile>& own : rule.profiles) {
                if (own) {
                    used.push_back(&*own);
                }
            }
        }
    }
    return used;
}

class differences {
public:
    template <class Settings, class Member>
    void compare(const std::string& key, const Settings& running, const Settings& wanted, Member member) {
        if (std::invoke(member, running) != std::invoke(member, wanted)) {
            keys.push_back(key);
        }
    }

    std::vector<std::string> keys;
};

void compare_ports(const appliance& running, const appliance& wanted, differences& changed) {
    if (running.devices.size() != wanted.devices.size()) {
        changed.keys.emplace_back("ports");
        return;
    }
    for (size_t i = 0; i < running.devices.size(); ++i) {
        const std::string port = "ports[" + std::to_string(i) + "].";
        const device_settings& is = running.devices[i];
        const device_settings& to_be = wanted.devices[i];
        changed.compare(port + "name", running.pipeline.ports[i], wanted.pipeline.ports[i],
                        &pipeline::port_settings::name);
        changed.compare(port + "mtu", running.pipeline.ports[i], wanted.pipeline.ports[i],
                        &pipeline::port_settings::mtu);
        changed.compare(port + "device", is, to_be, &device_settings::device);
        changed.compare(port + "bond", is, to_be, &device_settings::bond);
        changed.compare(port + "vlan", is, to_be, &device_settings::shared_vlan);
        changed.compare(port + "mac", is, to_be, &device_settings::mac);
        changed.compare(port + "promiscuous", is, to_be, &device_settings::promiscuous);
        changed.compare(port + "queues", is, to_be, &device_settings::queues);
        changed.compare(port + "rx_descriptors", is, to_be, &device_settings::rx_descriptors);
        changed.compare(port + "tx_descriptors", is, to_be, &device_settings::tx_descriptors);
        changed.compare(port + "offload", is, to_be, &device_settings::offload);
    }
}

}  // namespace

std::vector<std::string> warnings_about(const appliance& settings) {
    std::vector<std::string> warnings = settings.remarks.lines;
    const std::vector<const tcp::profile*> used = profiles_in_use(settings.pipeline);
    if (std::ranges::any_of(
            used, [](const tcp::profile* leg) { return leg->ecn.feedback == ecn::mode::accecn_2014; })) {
        warnings.emplace_back(
            "`feedback: accecn-2014` looks like RFC 9768 on the wire, and misreads a peer that "
            "speaks that; use it only in a laboratory");
    }
    if (std::ranges::any_of(used, [](const tcp::profile* leg) {
            return leg->cc.congestion.traits().is_l4s && leg->ecn.feedback < ecn::mode::accecn;
        })) {
        warnings.emplace_back(
            "an L4S congestion control needs `feedback: accecn`; without it the leg runs CUBIC");
    }
    return warnings;
}

std::vector<std::string> keys_needing_restart(const appliance& running, const appliance& wanted) {
    differences changed;
    changed.compare("dpdk.workers", running.dpdk, wanted.dpdk, &dpdk_settings::workers);
    changed.compare("dpdk.hugepages", running.dpdk, wanted.dpdk, &dpdk_settings::hugepages);
    changed.compare("dpdk.sleep_when_idle", running.dpdk, wanted.dpdk, &dpdk_settings::sleep_when_idle);
    changed.compare("dpdk.telemetry", running.dpdk, wanted.dpdk, &dpdk_settings::telemetry);
    changed.compare("dpdk.eal_arguments", running.dpdk, wanted.dpdk, &dpdk_settings::eal_arguments);
    compare_ports(running, wanted, changed);
    const tcp::limits& limits = running.pipeline.limits;
    changed.compare("limits.flows", limits, wanted.pipeline.limits, &tcp::limits::flows);
    changed.compare("limits.time_wait", limits, wanted.pipeline.limits, &tcp::limits::time_wait);
    changed.compare("limits.buffers", limits, wanted.pipeline.limits, &tcp::limits::buffers);
    const auto& wire = running.pipeline.services.inline_mode;
    const auto& wanted_wire = wanted.pipeline.services.inline_mode;
    if (wire && wanted_wire) {
        changed.compare("inline.between", *wire, *wanted_wire, [](const service::inline_settings& config) {
            return std::pair(config.sides[0].port, config.sides[1].port);
        });
        changed.compare("inline.state_file", *wire, *wanted_wire, &service::inline_settings::state_file);
    } else if (wire || wanted_wire) {
        changed.keys.emplace_back("inline");
    }
    changed.compare("control.socket", running.control, wanted.control, &control_settings::socket);
    return changed.keys;
}

}  // namespace aceline::config
