#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "app/command.h"
#include "drivers/ethdev/inventory.h"

namespace aceline::app {
namespace {

nlohmann::ordered_json nic_as_json(const drivers::nic_entry& entry) {
    nlohmann::ordered_json nic{{"device", entry.device}};
    if (entry.pci) {
        nic["pci_id"] = entry.pci->id;
        nic["kernel_driver"] = entry.pci->kernel_driver;
        nic["interface"] = entry.pci->interface;
        nic["numa_node"] = entry.pci->numa_node;
    }
    if (entry.facts) {
        nic["driver"] = entry.facts->driver;
        nic["mac"] = entry.facts->mac;
        nic["queues"] = entry.facts->queues;
        nic["offloads"] = entry.facts->offloads;
        nic["choice"] = entry.facts->choice;
    } else {
        nic["problem"] = entry.problem;
    }
    return nic;
}

void print_nic(const drivers::nic_entry& entry) {
    fmt::print("{}\n", entry.device);
    if (const auto& pci = entry.pci) {
        fmt::print("  pci       {}, NUMA node {}\n", pci->id,
                   pci->numa_node < 0 ? "unknown" : std::to_string(pci->numa_node));
        fmt::print("  kernel    {}{}\n", pci->kernel_driver.empty() ? "no driver" : pci->kernel_driver,
                   pci->interface.empty() ? "" : ", as " + pci->interface);
    }
    if (const auto& facts = entry.facts) {
        fmt::print("  driver    {}, {}, queues: {}\n", facts->driver, facts->mac, facts->queues);
        fmt::print("  offloads  {}\n",
                   facts->offloads.empty() ? "none" : fmt::to_string(fmt::join(facts->offloads, ", ")));
        fmt::print("  auto      {}\n", facts->choice);
    } else {
        fmt::print("  unusable  {}\n", entry.problem);
    }
}

class ports_command final : public command {
public:
    std::vector<option> options() override {
        return {{"devices", &devices_, "PCI addresses or vdev strings; every PCI NIC if there is none"},
                {"--json", &json_, "Print JSON"}};
    }

    exit_status run() override {
        const std::vector<drivers::nic_entry> entries = drivers::take_inventory(devices_);
        if (json_) {
            auto nics = nlohmann::ordered_json::array();
            std::ranges::transform(entries, std::back_inserter(nics), nic_as_json);
            fmt::print("{}\n", nlohmann::ordered_json{{"ports", nics}}.dump(2));
        } else if (entries.empty()) {
            fmt::print("This machine has no PCI NIC.\n");
        } else {
            std::ranges::for_each(entries, print_nic);
        }
        const bool all_usable =
            std::ranges::all_of(entries, [](const auto& entry) { return entry.facts.has_value(); });
        return devices_.empty() || all_usable ? done : failed;
    }

private:
    std::vector<std::string> devices_;
    bool json_ = false;
};

const bool ports_registered =
    register_command<ports_command>("ports", "List the NICs with their drivers, NUMA nodes and offloads");

}  // namespace
}  // namespace aceline::app
