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
    bool is_vf = false;  // as far as this machine knows: in a guest, a VF looks like a whole device

    // Bound to vfio-pci or UIO, or to a driver that shares the NIC with DPDK.
    bool open_to_dpdk() const;
    bool shared_with_kernel() const;
};

class sysfs {
public:
    // `top` holds /proc, /dev and /lib.
    explicit sysfs(std::filesystem::path root = "/sys", std::filesystem::path top = "/")
        : root_(std::move(root)), top_(std::move(top)) {}

    // Of a file under the root; empty if there is none.
    std::string line_of(const std::filesystem::path& file) const;
    std::vector<std::string> list(const std::filesystem::path& folder) const;

    std::optional<pci_device> pci_device_at(const std::string& address) const;
    std::vector<pci_device> pci_nics() const;
    // Throws input_error, saying what to do, unless DPDK can have that NIC.
    void require_usable_nic(const std::string& address) const;

    // A real one, and not the group that vfio makes up in its no-IOMMU mode.
    bool has_iommu(const pci_device& device) const;
    // What is missing and what to do, or empty.
    std::string missing_firmware(const pci_device& device) const;
    // That interface, or a bond, bridge or VLAN on it, if the kernel routes through it; otherwise empty.
    std::string routed_through(const std::string& interface) const;

    int numa_node_of_cpu(unsigned cpu) const;
    size_t free_hugepage_bytes(int numa_node) const;

private:
    std::filesystem::path root_;
    std::filesystem::path top_;
};

}  // namespace aceline::drivers
