#include "drivers/eal/environment.h"

#include <fmt/format.h>
#include <net/if.h>
#include <rte_dev.h>
#include <rte_ethdev.h>
#include <rte_log.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include "base/error.h"
#include "drivers/eal/cpus.h"
#include "drivers/eal/dpdk_release.h"
#include "drivers/eal/memory_only.h"

namespace aceline::drivers {
namespace {

ssize_t forward_log(void*, const char* text, size_t size) {
    std::string_view line(text, size);
    line = line.substr(0, line.find_last_not_of('\n') + 1);
    const auto level = static_cast<unsigned>(rte_log_cur_msg_loglevel());
    if (!line.empty()) {
        spdlog::log(level <= RTE_LOG_WARNING ? spdlog::level::warn : spdlog::level::info, "DPDK: {}", line);
    }
    return static_cast<ssize_t>(size);
}

size_t megabytes_in(size_t bytes) {
    return (bytes >> 20) + 1;
}

size_t total_bytes(const eal_needs& needs) {
    size_t bytes = 0;
    for (const auto& on_node : needs.bytes_on_node) {
        bytes += on_node.second;
    }
    return bytes;
}

// Some drivers give their ports other names than the device's.
std::optional<uint16_t> first_port_of(const device_string& device) {
    uint16_t id = 0;
    if (rte_eth_dev_get_port_by_name(device.name().c_str(), &id) == 0) {
        return id;
    }
    for (id = 0; device.is_pci() && id < RTE_MAX_ETHPORTS; ++id) {
        rte_eth_dev_info info{};
        if (rte_eth_dev_is_valid_port(id) != 0 && rte_eth_dev_info_get(id, &info) == 0 &&
            info.device != nullptr && device.name() == rte_dev_name(info.device)) {
            return id;
        }
    }
    return std::nullopt;
}

std::string advice_on(const device_string& device) {
    if (device.is_pci()) {
        const sysfs system;
        const pci_device nic = system.pci_device_at(device.name()).value_or(pci_device{});
        if (std::string firmware = system.missing_firmware(nic); !firmware.empty()) {
            return firmware;
        }
        if (nic.kernel_driver == "vfio-pci" && !system.has_iommu(nic) && geteuid() != 0) {
            return "without an IOMMU, a user other than root needs CAP_SYS_RAWIO and CAP_SYS_ADMIN; for the "
                   "service, see no-iommu.conf";
        }
        return "no DPDK driver took it. Install its librte-net-* package, and check that no other process "
               "has it and that its whole IOMMU group is bound to vfio-pci";
    }
    const std::optional<std::string> interface = device.argument("iface");
    const bool attaches = device.name().starts_with("net_af_");
    if (attaches && !interface) {
        return "it needs `,iface=NAME`";
    }
    if (attaches && if_nametoindex(interface->c_str()) == 0) {
        return fmt::format("there is no interface {}; `ip link` lists them", *interface);
    }
    if ((attaches || device.name().starts_with("net_tap")) && geteuid() != 0) {
        return "run as root, or with CAP_NET_RAW and CAP_NET_ADMIN";
    }
    return "check its name and arguments, and that the driver's librte-net-* package is installed";
}

}  // namespace

std::string hugepage_shortage(const eal_needs& needs, const sysfs& system) {
    for (const auto& [node, bytes] : needs.bytes_on_node) {
        if (const size_t free = system.free_hugepage_bytes(node); free < bytes) {
            return fmt::format(
                "these settings need {} MB of hugepages on NUMA node {}, and {} MB are free; lower "
                "limits.buffers, or {}",
                megabytes_in(bytes), node, free >> 20,
                setup_advice(fmt::format("--hugepages {}", megabytes_in(bytes))));
        }
    }
    return "";
}

bool choose_hugepages(const eal_needs& needs, const sysfs& system) {
    if (needs.dpdk.hugepages == config::choice::off) {
        return false;
    }
    const std::string shortage = hugepage_shortage(needs, system);
    if (shortage.empty()) {
        return true;
    }
    if (needs.dpdk.hugepages == config::choice::on) {
        throw input_error("dpdk.hugepages: " + shortage);
    }
    if (std::ranges::any_of(needs.devices, &device_string::is_pci)) {
        spdlog::warn("using ordinary pages, which is slower and needs an IOMMU: {}", shortage);
    }
    return false;
}

void require_ordinary_pages_usable(const eal_needs& needs, const sysfs& system) {
    constexpr size_t pages_in_a_megabyte = 256;
    const size_t megabytes = megabytes_in(total_bytes(needs));
    const std::string remedy =
        (needs.dpdk.hugepages == config::choice::off ? "set dpdk.hugepages to auto, and " : "") +
        setup_advice(fmt::format("--hugepages {}", megabytes));
    const size_t mappings = std::strtoul(
        system.line_of("module/vfio_iommu_type1/parameters/dma_entry_limit").c_str(), nullptr, 10);
    for (const device_string& device : needs.devices) {
        const std::optional<pci_device> nic =
            device.is_pci() ? system.pci_device_at(device.name()) : std::nullopt;
        if (!nic || nic->shared_with_kernel()) {
            continue;
        }
        if (!system.has_iommu(*nic)) {
            throw input_error(
                fmt::format("{} has no IOMMU, so it needs hugepages; {}", nic->address, remedy));
        }
        if (dpdk_release::maps_each_page && mappings != 0 && megabytes * pages_in_a_megabyte > mappings) {
            throw input_error(fmt::format(
                "on ordinary pages {} can reach {} MB, and these settings need {}; raise vfio_iommu_type1's "
                "dma_entry_limit to {}, or {}",
                nic->address, mappings / pages_in_a_megabyte, megabytes, megabytes * pages_in_a_megabyte,
                remedy));
        }
    }
}

std::vector<std::string> eal_arguments(const eal_needs& needs, bool hugepages) {
    // Workers are threads of our own, so the only lcore that EAL knows at first is the main one.
    std::vector<std::string> words{fmt::format("--lcores=0@({})", fmt::join(needs.control_cpus, ",")),
                                   "--file-prefix=aceline", "--log-level=*:warning"};
    if (hugepages) {
        // virtio_user can share only a few files.
        words.insert(words.end(), {"--in-memory", "--single-file-segments"});
    } else {
        words.insert(words.end(),
                     {"--no-huge", "--no-shconf", "-m", std::to_string(megabytes_in(total_bytes(needs)))});
    }
    // Only then can the pool be without gaps, as that driver needs.
    if (std::ranges::any_of(needs.devices,
                            [](const auto& device) { return device.name().starts_with("net_af_xdp"); })) {
        words.emplace_back("--iova-mode=va");
    }
    if (!needs.dpdk.telemetry) {
        words.emplace_back("--no-telemetry");
    }
    for (const device_string& device : needs.devices) {
        if (device.is_pci()) {
            words.push_back("--allow=" + device.text());
        }
    }
    if (std::ranges::none_of(needs.devices, &device_string::is_pci)) {
        words.emplace_back("--no-pci");
    }
    words.insert(words.end(), needs.dpdk.eal_arguments.begin(), needs.dpdk.eal_arguments.end());
    return words;
}

bool start_eal(const eal_needs& needs) {
    const sysfs system;
    for (const device_string& device : needs.devices) {
        if (device.is_pci()) {
            system.require_usable_nic(device.name());
        }
    }
    const bool hugepages = choose_hugepages(needs, system);
    if (!hugepages) {
        require_ordinary_pages_usable(needs, system);
    }
    // EAL puts its own threads wherever this one may run.
    run_on(needs.control_cpus);
    rte_openlog_stream(fopencookie(nullptr, "w", {.write = forward_log}));
    initialise_eal(eal_arguments(needs, hugepages));
    return hugepages;
}

uint16_t open_device(const device_string& device) {
    std::optional<uint16_t> id = first_port_of(device);
    if (!id && !device.is_pci() && rte_dev_probe(device.text().c_str()) == 0) {
        id = first_port_of(device);
    }
    if (id) {
        return *id;
    }
    throw input_error(fmt::format("cannot open {}: {}", device.name(), advice_on(device)));
}

}  // namespace aceline::drivers
