// What Linux says about the machine, read before DPDK touches anything.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace aceline::drivers {

// "run `scripts/setup-host ARGUMENTS` ...", for the end of an error message.
std::string setup_advice(const std::string& arguments);

struct pci_device {
    std::string address;
    std::string id;             // "8086:1572"
    std::string kernel_driver;  // empty if it is unbound
    std::string interface;      // its name, while the kernel drives it
    std::string iommu_group;
    int numa_node = -1;
    bool is_nic = false;

    // Bound to vfio-pci or UIO, or to a driver that shares the NIC with DPDK.
    bool open_to_dpdk() const;
};

class sysfs {
public:
    explicit sysfs(std::filesystem::path root = "/sys") : root_(std::move(root)) {}

    std::optional<pci_device> pci_device_at(const std::string& address) const;
    std::vector<pci_device> pci_nics() const;
    // Throws input_error, saying what to do, unless DPDK can have that NIC.
    void require_usable_nic(const std::string& address) const;

    int numa_node_of_cpu(unsigned cpu) const;
    size_t free_hugepage_bytes(int numa_node) const;

private:
    std::filesystem::path root_;
};

}  // namespace aceline::drivers
