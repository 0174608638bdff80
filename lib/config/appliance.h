// Everything a configuration file says, as plain values.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "pipeline/settings.h"

namespace aceline::config {

enum class choice : uint8_t { automatic, on, off };

struct dpdk_settings {
    std::vector<unsigned> workers;  // CPU ids; empty: one worker, on the last CPU that we may use
    choice hugepages = choice::automatic;
    bool sleep_when_idle = false;
    bool telemetry = true;
    std::vector<std::string> eal_arguments;  // added to those that the rest implies

    friend bool operator==(const dpdk_settings&, const dpdk_settings&) = default;
};

struct offload_settings {
    choice tso = choice::automatic;  // of the NIC
    choice lro = choice::automatic;
    choice checksum = choice::automatic;
    bool software = true;  // our own super-segments and coalescer
    // These override the driver's profile.
    std::optional<bool> tso_keeps_cwr;
    std::optional<bool> lro_respects_ecn;
    std::optional<uint16_t> tso_max_buffers;

    friend bool operator==(const offload_settings&, const offload_settings&) = default;
};

struct device_settings {
    std::string device;             // a PCI address, a vdev string or kernel:IFACE; empty for a bond
    std::vector<std::string> bond;  // the members of an LACP bond
    std::optional<wire::mac_address> mac;
    std::optional<bool> promiscuous;  // unset: only on inline ports
    uint16_t rx_descriptors = 1024;
    uint16_t tx_descriptors = 1024;
    std::optional<uint16_t> queues;  // the most queue pairs to use; unset: one for each worker
    offload_settings offload;
    uint16_t shared_vlan = 0;  // if other ports have the same device: the VLAN that is this port

    std::optional<std::string> kernel_interface() const {
        constexpr std::string_view scheme = "kernel:";
        return device.starts_with(scheme) ? std::optional(device.substr(scheme.size())) : std::nullopt;
    }
    friend bool operator==(const device_settings&, const device_settings&) = default;
};

enum class log_level : uint8_t { debug, info, warning, error };

struct control_settings {
    std::string socket = "/run/aceline/control.sock";
    std::optional<wire::endpoint> metrics;
    std::string flow_log;  // a JSON line for each closed flow goes to this file; empty: none
    config::log_level log_level = log_level::info;

    friend bool operator==(const control_settings&, const control_settings&) = default;
};

// What the readers found worth a warning. It is no setting, so it makes no difference between two appliances.
struct remarks {
    std::vector<std::string> lines;

    friend bool operator==(const remarks& /*one*/, const remarks& /*other*/) { return true; }
};

struct appliance {
    dpdk_settings dpdk;
    std::vector<device_settings> devices;  // one for each of pipeline.ports
    pipeline::settings pipeline;
    control_settings control;
    config::remarks remarks;

    friend bool operator==(const appliance&, const appliance&) = default;
};

class document;

// Throws input_error with every mistake in the file, each as "file:line: key: cause".
appliance load_appliance(const std::string& file);
// The same, and `file` then knows the settings in effect.
appliance read_appliance(document& file);
std::string appliance_schema();

// What is allowed but probably not meant.
std::vector<std::string> warnings_about(const appliance& settings);
// The keys that differ and that a running appliance cannot change.
std::vector<std::string> keys_needing_restart(const appliance& running, const appliance& wanted);

}  // namespace aceline::config
