#include "drivers/ethdev/inventory.h"

#include <rte_ethdev.h>

#include <bit>

#include "base/error.h"
#include "drivers/eal/cpus.h"
#include "drivers/eal/environment.h"
#include "drivers/ethdev/checked.h"
#include "drivers/ethdev/offload_plan.h"

namespace aceline::drivers {
namespace {

driver_facts ask_driver(const device_string& device) {
    const uint16_t id = open_device(device);
    rte_eth_dev_info nic{};
    rte_ether_addr mac{};
    checked(rte_eth_dev_info_get(id, &nic), "read what the device can do");
    checked(rte_eth_macaddr_get(id, &mac), "read the MAC address");
    driver_facts facts{.driver = nic.driver_name,
                       .mac = wire::to_string(std::bit_cast<wire::mac_address>(mac)),
                       .queues = std::min(nic.max_rx_queues, nic.max_tx_queues),
                       .choice = plan_offloads(nic, profile_of(nic.driver_name), {},
                                               {.tso_argument = device.argument("tso") == "1"})
                                     .summary};
    const std::pair<const char*, uint64_t> offers[] = {
        {"checksum", nic.tx_offload_capa & RTE_ETH_TX_OFFLOAD_TCP_CKSUM},
        {"tso", nic.tx_offload_capa & RTE_ETH_TX_OFFLOAD_TCP_TSO},
        {"lro", nic.rx_offload_capa & RTE_ETH_RX_OFFLOAD_TCP_LRO},
        {"rss", nic.flow_type_rss_offloads}};
    for (const auto& [name, offered] : offers) {
        if (offered != 0) {
            facts.offloads.emplace_back(name);
        }
    }
    rte_eth_dev_close(id);
    return facts;
}

// Empty if the driver may be asked.
std::string obstacle_to_asking(const sysfs& system, const pci_device& nic, bool named) {
    if (nic.shared_with_kernel() && !named) {
        return "not opened: that would bring it up; `aceline ports " + nic.address + "` does";
    }
    if (nic.kernel_driver.find("uio") != std::string::npos) {
        return "not opened: UIO would let us reset it under another process";
    }
    try {
        system.require_usable_nic(nic.address);
        return "";
    } catch (const input_error& error) {
        return error.what();
    }
}

}  // namespace

std::vector<nic_entry> take_inventory(const std::vector<std::string>& devices) {
    const sysfs system;
    std::vector<nic_entry> entries;
    for (const std::string& text : devices) {
        const device_string device(text);
        entries.push_back(
            {device.text(), device.is_pci() ? system.pci_device_at(device.name()) : std::nullopt});
        if (device.is_pci() && !entries.back().pci) {
            system.require_usable_nic(device.name());
        }
    }
    for (const pci_device& nic : devices.empty() ? system.pci_nics() : std::vector<pci_device>{}) {
        entries.push_back({nic.address, nic});
    }

    eal_needs needs{.dpdk = {.telemetry = false}, .control_cpus = allowed_cpus()};
    for (nic_entry& entry : entries) {
        entry.problem = entry.pci ? obstacle_to_asking(system, *entry.pci, !devices.empty()) : "";
        if (entry.problem.empty()) {
            needs.devices.emplace_back(entry.device);
        }
    }
    if (needs.devices.empty()) {
        return entries;
    }
    needs.bytes_on_node[0] = size_t{64} << 20;
    std::string general;  // a list must still show the NICs
    try {
        start_eal(needs);
    } catch (const input_error& error) {
        general = error.what();
    }
    for (nic_entry& entry : entries) {
        entry.problem = entry.problem.empty() ? general : entry.problem;
        try {
            if (entry.problem.empty()) {
                entry.facts = ask_driver(device_string(entry.device));
            }
        } catch (const std::runtime_error& error) {
            entry.problem = error.what();
        }
    }
    return entries;
}

}  // namespace aceline::drivers
