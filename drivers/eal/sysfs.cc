#include "drivers/eal/sysfs.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>

#include "base/error.h"

namespace aceline::drivers {
namespace {

namespace fs = std::filesystem;

std::string word_in(const fs::path& file) {
    std::string word;
    std::ifstream(file) >> word;
    return word;
}

long number_in(const fs::path& file, long otherwise) {
    const std::string word = word_in(file);
    return word.empty() ? otherwise : std::stol(word, nullptr, 0);
}

std::string link_name(const fs::path& link) {
    std::error_code absent;
    return fs::read_symlink(link, absent).filename();
}

std::vector<std::string> names_in(const fs::path& folder) {
    std::error_code absent;
    std::vector<std::string> names;
    for (const fs::directory_entry& entry : fs::directory_iterator(folder, absent)) {
        names.push_back(entry.path().filename());
    }
    std::ranges::sort(names);
    return names;
}

std::string interface_under(const fs::path& device) {
    std::vector<std::string> names = names_in(device / "net");
    for (const std::string& child : names_in(device)) {
        if (names.empty() && child.starts_with("virtio")) {
            names = names_in(device / child / "net");
        }
    }
    return names.empty() ? "" : names.front();
}

}  // namespace

std::string setup_advice(const std::string& arguments) {
    return "run `scripts/setup-host " + arguments + "` as root (installed, it is aceline-setup-host)";
}

bool pci_device::open_to_dpdk() const {
    return std::ranges::any_of(std::array{"vfio-pci", "uio_pci_generic", "igb_uio", "mlx5_core", "mlx4_core"},
                               [&](const char* driver) { return kernel_driver == driver; });
}

std::optional<pci_device> sysfs::pci_device_at(const std::string& address) const {
    const fs::path device = root_ / "bus/pci/devices" / address;
    if (!fs::exists(device)) {
        return std::nullopt;
    }
    constexpr long network_class = 2;
    return pci_device{
        .address = address,
        .id = fmt::format("{:04x}:{:04x}", number_in(device / "vendor", 0), number_in(device / "device", 0)),
        .kernel_driver = link_name(device / "driver"),
        .interface = interface_under(device),
        .iommu_group = link_name(device / "iommu_group"),
        .numa_node = static_cast<int>(number_in(device / "numa_node", -1)),
        .is_nic = number_in(device / "class", 0) >> 16 == network_class};
}

std::vector<pci_device> sysfs::pci_nics() const {
    std::vector<pci_device> nics;
    for (const std::string& address : names_in(root_ / "bus/pci/devices")) {
        if (const auto device = pci_device_at(address); device && device->is_nic) {
            nics.push_back(*device);
        }
    }
    return nics;
}

void sysfs::require_usable_nic(const std::string& address) const {
    const std::optional<pci_device> device = pci_device_at(address);
    if (!device || !device->is_nic) {
        throw input_error(fmt::format("there is no NIC at {}; `aceline ports` lists them", address));
    }
    if (!device->open_to_dpdk()) {
        throw input_error(fmt::format("{} is bound to {}, not to vfio-pci; {}", address,
                                      device->kernel_driver.empty() ? "no driver" : device->kernel_driver,
                                      setup_advice("--bind " + address)));
    }
    const std::string group = "/dev/vfio/" + device->iommu_group;
    if (device->kernel_driver == "vfio-pci" && access(group.c_str(), R_OK | W_OK) != 0 && errno == EACCES) {
        throw input_error(fmt::format("{} needs read and write permission on {}; {}", address, group,
                                      setup_advice("--user NAME --bind " + address)));
    }
}

int sysfs::numa_node_of_cpu(unsigned cpu) const {
    for (const std::string& name : names_in(root_ / fmt::format("devices/system/cpu/cpu{}", cpu))) {
        if (name.starts_with("node")) {
            return std::stoi(name.substr(4));
        }
    }
    return 0;
}

size_t sysfs::free_hugepage_bytes(int numa_node) const {
    fs::path sizes = root_ / fmt::format("devices/system/node/node{}/hugepages", numa_node);
    if (!fs::exists(root_ / "devices/system/node")) {
        sizes = root_ / "kernel/mm/hugepages";
    }
    size_t bytes = 0;
    for (const std::string& name : names_in(sizes)) {  // "hugepages-2048kB"
        const size_t page = std::stoul(name.substr(name.find('-') + 1)) * 1024;
        bytes += page * number_in(sizes / name / "free_hugepages", 0);
    }
    return bytes;
}

}  // namespace aceline::drivers
