#include "config/appliance.h"

#include <algorithm>

#include "config/sections.h"

namespace aceline::config {
namespace {

constexpr size_t max_ports = 32;  // DPDK's RTE_MAX_ETHPORTS
constexpr size_t max_workers = 64;

value_type<choice> auto_on_off() {
    return value::one_of<choice>({"auto", "on", "off"});
}

dpdk_settings read_dpdk(const block& keys) {
    dpdk_settings dpdk;
    keys.read("workers", dpdk.workers, value::integer<unsigned>(0, 1023),
              "A CPU id for each worker; one may repeat. Unless set, one worker on the last CPU.");
    if (dpdk.workers.size() > max_workers) {
        keys.complain("workers", "there may be at most 64");
    }
    keys.read("hugepages", dpdk.hugepages, auto_on_off(), "Whether packet memory is in hugepages.");
    keys.read("sleep_when_idle", dpdk.sleep_when_idle, value::boolean(),
              "Let an idle worker sleep. It saves CPU and adds delay.");
    keys.read("telemetry", dpdk.telemetry, value::boolean(), "Open DPDK's telemetry socket.");
    keys.read("eal_arguments", dpdk.eal_arguments, value::text(),
              "Added to those that the other keys imply.");
    return dpdk;
}

offload_settings read_offload(const block& keys) {
    offload_settings offload;
    keys.read("tso", offload.tso, auto_on_off(), "Segmentation by the NIC.");
    keys.read("lro", offload.lro, auto_on_off(), "Coalescing by the NIC.");
    keys.read("checksum", offload.checksum, auto_on_off(), "Checksums by the NIC.");
    keys.read("software", offload.software, value::boolean(), "Our own super-segments and coalescer.");
    keys.read("tso_keeps_cwr", offload.tso_keeps_cwr, value::boolean(),
              "The NIC's TSO leaves CWR on every segment. Unless set, as in the driver's profile.");
    keys.read(
        "lro_respects_ecn", offload.lro_respects_ecn, value::boolean(),
        "The NIC's LRO never merges across a change of ECN bits. Unless set, as in the driver's profile.");
    keys.read("tso_max_buffers", offload.tso_max_buffers, value::integer<uint16_t>(2),
              "Buffers in one super-segment. Unless set, as in the driver's profile.");
    return offload;
}

void check_interface_name(const std::string& name) {
    constexpr size_t longest = 15;
    if (name.empty() || name.size() > longest || name.find_first_of(" \t,/:") != std::string::npos) {
        throw bad_value(quoted_text(name) +
                        " is not the name of an interface; write it as in \"kernel:eth0\"");
    }
}

// `claimed` holds the names of the devices that may not be named again, without their arguments.
value_type<std::string> device_name(std::vector<std::string>& claimed) {
    value_type<std::string> type = value::text().checked([&claimed](const std::string& device) {
        std::string name = lower_case(device.substr(0, device.find(',')));
        const bool is_pci = name.find(':') != std::string::npos && name.find('.') + 2 == name.size() &&
                            name.find_first_not_of("0123456789abcdef:.") == std::string::npos;
        const std::optional<std::string> interface = device_settings{device}.kernel_interface();
        if (interface) {
            check_interface_name(*interface);
            name = device;
        } else if (!is_pci && name.find_first_of("_-") == std::string::npos) {
            throw bad_value(quoted_text(device) +
                            " is neither a PCI address, such as \"0000:3b:00.0\", nor a " +
                            "DPDK vdev; for a kernel interface write \"kernel:NAME\"");
        }
        if (is_pci && std::ranges::count(name, ':') == 1) {
            name.insert(0, "0000:");
        }
        if (std::ranges::count(claimed, name) != 0) {
            throw bad_value(quoted_text(name) + " is used twice" +
                            (is_pci || interface ? "" : "; give each vdev its own number") +
                            "; to share a device, give each of its ports a `vlan`");
        }
        claimed.push_back(name);
    });
    type.form = {.name = "device"};
    return type;
}

device_settings read_device(const block& keys, std::vector<std::string>& claimed) {
    device_settings device;
    std::optional<std::string> single;
    keys.read("device", single, device_name(claimed),
              "kernel:IFACE, a PCI address, or a DPDK vdev with any arguments after a comma. A port has this "
              "or `bond`.");
    device.device = single.value_or("");
    const bool bonded = keys.read("bond", device.bond, device_name(claimed), "The devices of an LACP bond.");
    if (keys.has("device") == keys.has("bond") || (bonded && device.bond.empty())) {
        keys.complain({}, "needs either `device` or a `bond` of devices, and not both");
    }
    if (std::ranges::any_of(device.bond, [](const std::string& member) {
            return device_settings{member}.kernel_interface().has_value();
        })) {
        keys.complain("bond",
                      "takes no kernel interfaces; bond them in the kernel, and give that as `device`");
    }
    keys.read("mac", device.mac, value::mac().checked([](const wire::mac_address& mac) {
        if (mac.is_group() || mac == wire::mac_address{}) {
            throw bad_value("is not the address of one station");
        }
    }),
              "Unless set, the device's own.");
    keys.read("promiscuous", device.promiscuous, value::boolean(), "Unless set, only inline ports are.");
    keys.read("queues", device.queues, value::integer<uint16_t>(1, 128),
              "The most queue pairs to use. Unless set, one for each worker.");
    keys.read("rx_descriptors", device.rx_descriptors, value::integer<uint16_t>(64, 32768),
              "In each receive ring.");
    keys.read("tx_descriptors", device.tx_descriptors, value::integer<uint16_t>(64, 32768),
              "In each transmit ring.");
    device.offload = read_offload(keys.child("offload", "What the NIC does, and what we do in software."));
    return device;
}

// Ports that name one device are each a VLAN on it.
class device_sharing {
public:
    // Reads the device of the next port.
    device_settings read(const block& keys) {
        std::vector<std::string> claimed;
        for (const user& earlier : users_) {
            if (earlier.vlan == 0 || !keys.has("vlan")) {
                claimed.insert(claimed.end(), earlier.names.begin(), earlier.names.end());
            }
        }
        const auto before = static_cast<ptrdiff_t>(claimed.size());
        device_settings device = read_device(keys, claimed);
        users_.push_back({{claimed.begin() + before, claimed.end()}});
        return device;
    }

    // For the same port, once all of it is in `settings`.
    void settle(const block& keys, uint16_t vlan, appliance& settings) {
        const size_t last = users_.size() - 1;
        users_[last].vlan = vlan;
        users_[last].has_more_vlans = keys.has("vlans");
        for (size_t other = 0; other < last; ++other) {
            if (std::ranges::find_first_of(users_[other].names, users_[last].names) ==
                users_[other].names.end()) {
                continue;
            }
            const std::vector<pipeline::port_settings>& ports = settings.pipeline.ports;
            const std::string shares = "shares its device with port " + quoted_text(ports[other].name);
            settings.devices[last].shared_vlan = settings.devices[other].shared_vlan = users_[other].vlan;
            if (vlan == 0 || vlan == users_[other].vlan) {
                keys.complain("vlan", "this port " + shares + ", so it needs a VLAN of its own");
            } else if (users_[last].has_more_vlans || users_[other].has_more_vlans) {
                keys.complain({}, shares + ", so neither may have `vlans`; add a port for each VLAN");
            } else if (settings.devices[last] != settings.devices[other] ||
                       ports[last].mtu != ports[other].mtu) {
                keys.complain(
                    {}, shares + ", so only `name`, `vlan`, `addresses`, `gateway` and `egress` may differ");
            }
            settings.devices[last].shared_vlan = vlan;
            // The worker sees such a port's frames without their VLAN.
            for (net::interface_settings& interface : settings.pipeline.net.interfaces) {
                interface.vlan =
                    interface.port == other || interface.port == last ? uint16_t{0} : interface.vlan;
            }
        }
    }

private:
    struct user {
        std::vector<std::string> names;
        uint16_t vlan = 0;
        bool has_more_vlans = false;
    };
    std::vector<user> users_;
};

// Returns whether the ports' addresses are all known, so that others can be checked against them.
// `unmatched` gets the ports that leave out `subscriber_match`.
bool read_ports(const block& root, bool has_plans, appliance& settings, std::vector<uint16_t>& unmatched) {
    std::vector<pipeline::port_settings>& ports = settings.pipeline.ports;
    device_sharing devices;
    bool addresses_known = true;
    for (const block& keys : root.list("ports", "The network interfaces.")) {
        if (ports.size() == max_ports) {
            keys.complain({}, "there may be at most 32 ports");
        }
        pipeline::port_settings port{.name = "port" + std::to_string(ports.size())};
        keys.read("name", port.name, value::name(),
                  "For `inline`, statistics and logs. Unless set, port0, port1, ...");
        if (std::ranges::count(ports, lower_case(port.name),
                               [](const auto& other) { return lower_case(other.name); }) != 0) {
            keys.complain("name", "another port is named " + quoted_text(port.name));
        }
        settings.devices.push_back(devices.read(keys));
        const size_t mistakes_before = keys.mistake_count();
        net::settings& network = settings.pipeline.net;
        const size_t first_interface = network.interfaces.size();
        const uint16_t vlan = read_interfaces(keys, static_cast<uint16_t>(ports.size()), network);
        addresses_known = addresses_known && keys.mistake_count() == mistakes_before;
        keys.read("mtu", port.mtu, value::integer<uint16_t>(576, 9000),
                  "The largest IP packet, with its PPPoE header or MPLS labels if it has any.");
        const auto has_ipv6 = [](const net::interface_settings& interface) {
            return !std::ranges::all_of(interface.addresses, &wire::ip_address::is_v4,
                                        &wire::ip_prefix::address);
        };
        if (port.mtu < 1280 &&
            std::ranges::any_of(std::span(network.interfaces).subspan(first_interface), has_ipv6)) {
            keys.complain("mtu", "IPv6 needs at least 1280");
        }
        const block egress = keys.child("egress", "The shaper and the queue that all that leaves passes.");
        port.egress = read_egress(egress, {}, has_plans);
        if (!egress.has("subscriber_match")) {
            unmatched.push_back(static_cast<uint16_t>(ports.size()));
        }
        ports.push_back(std::move(port));
        devices.settle(keys, vlan, settings);
    }
    root.require("ports");
    return addresses_known && !ports.empty();
}

control_settings read_control(const block& keys) {
    control_settings control;
    keys.read("socket", control.socket, value::text().checked([](const std::string& path) {
        if (path.empty() || path.size() > 107) {
            throw bad_value("the path of a socket has 1 to 107 characters");
        }
    }),
              "Where `stats`, `reload` and the other commands reach the appliance.");
    keys.read("metrics", control.metrics, value::endpoint(),
              "Where /metrics and /healthz are served, on an address of the host. Unless set, nowhere.");
    keys.read("flow_log", control.flow_log, value::text(),
              "A file that gets a JSON line for each closed flow.");
    keys.read("log_level", control.log_level, value::one_of<log_level>({"debug", "info", "warning", "error"}),
              "The least important messages that are logged.");
    return control;
}

void read_plans(const block& keys, const profile_table& profiles, appliance& settings) {
    std::vector<std::string> names;
    names.reserve(settings.pipeline.ports.size());
    for (const pipeline::port_settings& port : settings.pipeline.ports) {
        names.push_back(port.name);
    }
    keys.require("port", settings.pipeline.subscribers.port, value::reference("port", names).as<uint16_t>(),
                 "The port that faces the subscribers. Upload plans apply to what arrives on it.");
    settings.remarks.lines = read_circuits_and_nodes(keys, profiles, settings.pipeline);
}

appliance read_all(const block& root) {
    appliance settings;
    pipeline::settings& pipeline = settings.pipeline;
    settings.dpdk = read_dpdk(root.child("dpdk", "CPUs and memory."));
    settings.control = read_control(root.child("control", "How the appliance is watched and steered."));
    const std::optional<block> plans =
        root.optional_child("subscribers", "The circuits of an access network, and the nodes above them.");
    std::vector<uint16_t> unmatched;
    const bool addresses_known = read_ports(root, plans.has_value(), settings, unmatched);
    const size_t mistakes_before = root.mistake_count();
    read_routes(root, addresses_known, pipeline.net);
    const bool network_known = addresses_known && root.mistake_count() == mistakes_before;
    root.read("announce_addresses", pipeline.net.announce, value::boolean(),
              "Send a gratuitous ARP or neighbour advertisement for each address at the start.");
    const profile_table profiles(root);
    const surroundings known{profiles, pipeline.ports, network_known ? &pipeline.net : nullptr};
    pipeline.services.listeners = read_services(root, known);
    pipeline.services.inline_mode = read_inline(root, known, settings.control.socket + ".flows");
    if (pipeline.services.listeners.empty() && !pipeline.services.inline_mode) {
        root.complain("services", "there is nothing to do; give `services`, `inline` or both");
    }
    if (plans) {
        read_plans(*plans, profiles, settings);
    }
    for (const uint16_t port : unmatched) {
        if (std::optional<std::string> doubt = doubt_about_match(pipeline, port)) {
            settings.remarks.lines.push_back(std::move(*doubt));
        }
    }
    const block limits = root.child("limits", "Bounds on state and replies, for each worker.");
    pipeline.limits = read_limits(limits);
    limits.read("neighbours", pipeline.net.max_neighbours, value::integer<uint32_t>(1, 1 << 24),
                "ARP and NDP entries.");
    limits.read("icmp_per_second", pipeline.net.icmp_per_second, value::integer<uint32_t>(),
                "ICMP replies and errors.");

    return settings;
}

}  // namespace

appliance load_appliance(const std::string& file) {
    document text = document::load(file);
    return read_appliance(text);
}

appliance read_appliance(document& file) {
    appliance settings = read_all(file.root());
    file.finish();
    return settings;
}

std::string appliance_schema() {
    document every_key = document::describing();
    read_all(every_key.root());
    return to_json_schema(every_key.keys(), "aceline configuration");
}

}  // namespace aceline::config
