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

bool pci_device::shared_with_kernel() const {
    return kernel_driver.starts_with("mlx");
}

std::string sysfs::line_of(const fs::path& file) const {
    std::string line;
    std::ifstream stream(root_ / file);
    std::getline(stream, line);
    return line;
}

std::vector<std::string> sysfs::list(const fs::path& folder) const {
    return names_in(root_ / folder);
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
        .is_nic = number_in(device / "class", 0) >> 16 == network_class,
        .is_vf = !link_name(device / "physfn").empty()};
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
    const std::string group =
        (has_iommu(*device) ? "/dev/vfio/" : "/dev/vfio/noiommu-") + device->iommu_group;
    if (device->kernel_driver == "vfio-pci" && access((top_ / group.substr(1)).c_str(), R_OK | W_OK) != 0 &&
        errno == EACCES) {
        throw input_error(fmt::format("{} needs read and write permission on {}; {}", address, group,
                                      setup_advice("--user NAME --bind " + address)));
    }
    // The driver takes the port's unicast frames away from the kernel.
    if (const std::string routed = device->shared_with_kernel() ? routed_through(device->interface) : "";
        !routed.empty()) {
        throw input_error(
            fmt::format("{0} carries a route, through {1}, so running on it may cut this machine off; use "
                        "another port or a "
                        "VF, or run `ip address flush dev {1}`",
                        address, routed));
    }
}

bool sysfs::has_iommu(const pci_device& device) const {
    return !device.iommu_group.empty() &&
           line_of(fs::path("bus/pci/devices") / device.address / "iommu_group/name") != "vfio-noiommu";
}

std::string sysfs::missing_firmware(const pci_device& device) const {
    // Intel's E810, E82x and E830. 1889 is their VF.
    constexpr std::array ice_ids{"8086:124c", "8086:124d", "8086:124e", "8086:124f", "8086:12d",
                                 "8086:151d", "8086:1591", "8086:1592", "8086:1593", "8086:1599",
                                 "8086:159a", "8086:159b", "8086:188",  "8086:189",  "8086:579c",
                                 "8086:579d", "8086:579e", "8086:579f"};
    if (device.id == "8086:1889" ||
        std::ranges::none_of(ice_ids, [&](const char* id) { return device.id.starts_with(id); })) {
        return "";
    }
    for (const char* folder : {"lib/firmware/intel/ice/ddp", "lib/firmware/updates/intel/ice/ddp"}) {
        if (std::ranges::any_of(names_in(top_ / folder), [](const std::string& name) {
                return name.find(".pkg") != std::string::npos;
            })) {
            return "";
        }
    }
    return "its driver needs /lib/firmware/intel/ice/ddp/ice.pkg; install it from linux-firmware, which "
           "Debian "
           "keeps in non-free-firmware";
}

std::string sysfs::routed_through(const std::string& interface) const {
    if (interface.empty()) {
        return "";
    }
    std::string line;
    for (std::ifstream routes(top_ / "proc/net/route"); std::getline(routes, line);) {
        if (line.starts_with(interface + '\t')) {
            return interface;
        }
    }
    // Every interface has routes to link-local and multicast addresses as soon as it is up.
    for (std::ifstream routes(top_ / "proc/net/ipv6_route"); std::getline(routes, line);) {
        if (line.ends_with(' ' + interface) && !line.starts_with("fe80") && !line.starts_with("ff")) {
            return interface;
        }
    }
    constexpr std::string_view upper = "upper_";
    for (const std::string& name : list("class/net/" + interface)) {
        if (std::string routed = name.starts_with(upper) ? routed_through(name.substr(upper.size())) : "";
            !routed.empty()) {
            return routed;
        }
    }
    return "";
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
