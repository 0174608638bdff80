#include "drivers/ethdev/host_review.h"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <net/if.h>

#include <ranges>
#include <set>
#include <sstream>

#include "base/error.h"
#include "drivers/eal/cpus.h"
#include "drivers/ethdev/ethdev_port.h"
#include "drivers/ethdev/hardware.h"
#include "drivers/ethdev/kernel_link.h"

namespace aceline::drivers {
namespace {

// "0-2,5"
std::set<unsigned> cpus_in(const std::string& list) {
    std::set<unsigned> cpus;
    std::istringstream ranges(list);
    for (unsigned first = 0; ranges >> first; ranges.ignore()) {
        unsigned last = first;
        if (ranges.peek() == '-') {
            ranges.ignore() >> last;
        }
        for (unsigned cpu = first; cpu <= last; ++cpu) {
            cpus.insert(cpu);
        }
    }
    return cpus;
}

std::vector<unsigned> wanted_cpus(const config::appliance& settings) {
    return settings.dpdk.workers.empty() ? choose_worker_cpus({}) : settings.dpdk.workers;
}

class host_reviewer {
public:
    host_reviewer(const config::appliance& settings, const sysfs& system)
        : settings_(settings), system_(system), cpus_(wanted_cpus(settings)) {}

    std::vector<host_finding> review() {
        stop_unless("cpus", [&] { choose_worker_cpus(settings_.dpdk.workers); });
        review_cpus();
        review_memory();
        for (const port_request& port : hardware::requests_of(settings_)) {
            for (const device_string& device : port.devices()) {
                if (device.is_pci()) {
                    review_nic(port, device.name());
                } else if (const std::optional<std::string> interface = kernel_interface_of(device)) {
                    review_interface(port, device, *interface);
                }
            }
        }
        std::ranges::stable_partition(found_, &host_finding::stops);
        return found_;
    }

private:
    void stop(const std::string& subject, const std::string& text) {
        found_.push_back({true, subject, text});
    }
    void slow(const std::string& subject, const std::string& text) {
        found_.push_back({false, subject, text});
    }

    // For the checks that `run` makes itself.
    template <class Check>
    void stop_unless(const std::string& subject, Check check) {
        try {
            check();
        } catch (const input_error& error) {
            stop(subject, error.what());
        }
    }

    void review_cpus() {
        const std::set<unsigned> isolated = cpus_in(system_.line_of("devices/system/cpu/isolated"));
        std::set<unsigned> shared;
        std::set<unsigned> seen;
        for (const unsigned cpu : cpus_) {
            const std::string folder = fmt::format("devices/system/cpu/cpu{}/", cpu);
            std::set<unsigned> core = cpus_in(system_.line_of(folder + "topology/thread_siblings_list"));
            core.insert(cpu);
            const auto sibling = std::ranges::find_first_of(core, seen);
            if (sibling != core.end()) {
                slow("cpus", fmt::format("the workers on CPUs {} and {} share a core; give each its own in "
                                         "dpdk.workers",
                                         *sibling, cpu));
            }
            const std::string governor = system_.line_of(folder + "cpufreq/scaling_governor");
            if (seen.insert(cpu).second && !governor.empty() && governor != "performance") {
                slow("cpus",
                     fmt::format("CPU {0} has the {1} governor; run `cpupower -c {0} frequency-set -g "
                                 "performance`",
                                 cpu, governor));
            }
            if (!isolated.contains(cpu)) {
                shared.insert(cpu);
            }
        }
        if (!shared.empty()) {
            slow("cpus",
                 fmt::format("other programs may run on CPU {0}; boot with isolcpus={0} nohz_full={0}",
                             fmt::join(shared, ",")));
        }
    }

    void review_memory() {
        const eal_needs needs = hardware::needs_of(settings_, cpus_, system_);
        const bool unwanted = settings_.dpdk.hugepages == config::choice::off;
        const std::string shortage = unwanted ? "" : hugepage_shortage(needs, system_);
        if (!unwanted && shortage.empty()) {
            return;
        }
        if (settings_.dpdk.hugepages == config::choice::on) {
            stop("hugepages", shortage);
            return;
        }
        stop_unless("hugepages", [&] { require_ordinary_pages_usable(needs, system_); });
        slow("hugepages", unwanted ? "ordinary pages are slower; set dpdk.hugepages to auto" : shortage);
    }

    void review_nic(const port_request& port, const std::string& address) {
        stop_unless(address, [&] { system_.require_usable_nic(address); });
        const std::optional<pci_device> nic = system_.pci_device_at(address);
        if (!nic || !nic->is_nic) {
            return;
        }
        if (const std::string firmware = system_.missing_firmware(*nic); !firmware.empty()) {
            stop(address, firmware);
        }
        if (nic->shared_with_kernel()) {
            review_flow_control(address, nic->interface);
        } else {
            review_binding(*nic);
        }
        review_slot(*nic);
        if (nic->is_vf && port.bridged) {
            slow(address, "a VF bridges nothing until you run `ip link set PF vf N trust on spoofchk off`");
        }
    }

    void review_binding(const pci_device& nic) {
        if (const std::string routed = system_.routed_through(nic.interface); !routed.empty()) {
            stop(nic.address,
                 fmt::format("it carries a route, through {}, so binding it may cut this machine "
                             "off; use another port, or move the route",
                             routed));
        }
        if (!system_.has_iommu(nic)) {
            found_.push_back({!nic.open_to_dpdk(), nic.address,
                              "it has no IOMMU, so it could write to any memory; boot with intel_iommu=on or "
                              "enable AMD-Vi, or accept that with setup-host's --no-iommu"});
            return;
        }
        for (const std::string& address :
             system_.list("bus/pci/devices/" + nic.address + "/iommu_group/devices")) {
            const std::string driver = system_.pci_device_at(address).value_or(pci_device{}).kernel_driver;
            const bool harmless =
                driver.empty() || driver == "vfio-pci" || driver == "pcieport" || driver == "pci-stub";
            if (address != nic.address && !harmless && !is_configured(address)) {
                stop(nic.address,
                     fmt::format(
                         "its IOMMU group also holds {}, which {} drives; bind that to vfio-pci too, or "
                         "use another slot",
                         address, driver));
            }
        }
    }

    bool is_configured(const std::string& address) const {
        const std::vector<device_string> devices = hardware::needs_of(settings_, cpus_, system_).devices;
        return std::ranges::count(devices, address, &device_string::name) != 0;
    }

    void review_slot(const pci_device& nic) {
        for (const unsigned cpu : std::set(cpus_.begin(), cpus_.end())) {
            if (const int node = system_.numa_node_of_cpu(cpu); nic.numa_node >= 0 && node != nic.numa_node) {
                slow(nic.address,
                     fmt::format(
                         "it is on NUMA node {}, and CPU {} on node {}; choose dpdk.workers from {}",
                         nic.numa_node, cpu, node,
                         system_.line_of(fmt::format("devices/system/node/node{}/cpulist", nic.numa_node))));
            }
        }
        const auto reading = [&](const char* name) {
            return std::strtod(system_.line_of("bus/pci/devices/" + nic.address + "/" + name).c_str(),
                               nullptr);
        };
        const double lanes = reading("current_link_width");
        const double speed = reading("current_link_speed");
        // A VF has no link of its own, and reports zero.
        if (lanes * speed != 0 && (lanes < reading("max_link_width") || speed < reading("max_link_speed"))) {
            slow(nic.address,
                 fmt::format("its PCIe link runs x{} at {} GT/s, and could run x{} at {}; use a wider "
                             "or newer slot",
                             lanes, speed, reading("max_link_width"), reading("max_link_speed")));
        }
    }

    void review_flow_control(const std::string& subject, const std::string& interface) {
        if (obeys_pause(interface)) {
            slow(subject,
                 fmt::format("PAUSE frames can hold traffic below the AQM; run `ethtool -A {} rx off tx off`",
                             interface));
        }
    }

    void review_interface(const port_request& port, const device_string& device,
                          const std::string& interface) {
        const std::string& name = device.name();
        const std::string mtu = system_.line_of("class/net/" + interface + "/mtu");
        if (if_nametoindex(interface.c_str()) == 0) {
            stop(name, fmt::format("there is no interface {}; `ip link` lists them", interface));
            return;
        }
        if (!mtu.empty() && std::stoul(mtu) < port.mtu) {
            stop(name, fmt::format("{0} has an MTU of {1}; run `ip link set {0} mtu {2}`", interface, mtu,
                                   port.mtu));
        }
        const bool takes_frames = name.starts_with("net_af_xdp");
        if (const std::string routed = system_.routed_through(interface); takes_frames && !routed.empty()) {
            stop(name,
                 fmt::format("{} carries a route, so running on it may cut this machine off; use another "
                             "interface",
                             routed));
        }
        if (!takes_frames && !port.device.kernel_interface() && merges_frames(interface)) {
            slow(name,
                 fmt::format("the kernel merges frames beyond the MTU, which are then lost; run `ethtool -K "
                             "{} gro off`",
                             interface));
        }
        const auto read = static_cast<unsigned>(
            std::strtoul(device.argument("queue_count").value_or("1").c_str(), nullptr, 10));
        if (const std::string unread = unread_queues_of(device, read); !unread.empty()) {
            slow(name, unread);
        }
        review_flow_control(name, interface);
    }

    const config::appliance& settings_;
    const sysfs& system_;
    std::vector<unsigned> cpus_;
    std::vector<host_finding> found_;
};

}  // namespace

std::vector<host_finding> review_host(const config::appliance& settings, const sysfs& system) {
    return host_reviewer(settings, system).review();
}

std::vector<std::string> setup_arguments(const config::appliance& settings, const sysfs& system) {
    const eal_needs needs = hardware::needs_of(settings, wanted_cpus(settings), system);
    std::vector<std::string> words;
    for (const device_string& device : needs.devices) {
        const std::optional<pci_device> nic =
            device.is_pci() ? system.pci_device_at(device.name()) : std::nullopt;
        // One that is on vfio-pci already may still need its owner set.
        if (nic && (!nic->open_to_dpdk() || nic->kernel_driver == "vfio-pci")) {
            words.insert(words.end(), {"--bind", nic->address});
        }
    }
    const bool has_nic = std::ranges::any_of(needs.devices, &device_string::is_pci);
    const config::choice wish = settings.dpdk.hugepages;
    if ((wish == config::choice::on || (wish == config::choice::automatic && has_nic)) &&
        !hugepage_shortage(needs, system).empty()) {
        const size_t bytes = std::ranges::max(needs.bytes_on_node | std::views::values);
        words.insert(words.end(), {"--hugepages", std::to_string((bytes >> 20) + 1)});
    }
    return words;
}

}  // namespace aceline::drivers
