#include "drivers/eal/environment.h"

#include <gmock/gmock.h>

#include <algorithm>
#include <fstream>

#include "base/error.h"
#include "drivers/eal/cpus.h"
#include "drivers/eal/dpdk_release.h"
#include "drivers/ethdev/host_review.h"
#include "drivers/ethdev/link_propagation.h"

namespace aceline::drivers {
namespace {

namespace fs = std::filesystem;
constexpr size_t megabyte = 1 << 20;

class machine_files : public testing::Test {
protected:
    machine_files() {
        std::string pattern = testing::TempDir() + "aceline-XXXXXX";
        root_ = mkdtemp(pattern.data());
    }
    ~machine_files() override { fs::remove_all(root_); }

    void write(const fs::path& file, const std::string& text) const {
        fs::create_directories((root_ / file).parent_path());
        std::ofstream(root_ / file) << text << '\n';
    }
    void add_device(const std::string& address, const std::string& kind, const std::string& driver) const {
        const fs::path device = fs::path("bus/pci/devices") / address;
        write(device / "class", kind);
        write(device / "vendor", "0x8086");
        write(device / "device", "0x1572");
        write(device / "numa_node", "1");
        fs::create_symlink("../../drivers/" + driver, root_ / device / "driver");
    }
    void free_hugepages(int node, const std::string& size, int count) const {
        write("devices/system/node/node" + std::to_string(node) + "/hugepages/hugepages-" + size +
                  "/free_hugepages",
              std::to_string(count));
    }

    fs::path root_;
};

bool has(const std::vector<std::string>& words, const std::string& word) {
    return std::ranges::count(words, word) == 1;
}

TEST(device_string, a_pci_address_becomes_canonical) {
    const device_string device("3B:00.1,rxq_cqe_comp_en=0");
    EXPECT_TRUE(device.is_pci());
    EXPECT_EQ(device.text(), "0000:3b:00.1,rxq_cqe_comp_en=0");
}

TEST(device_string, a_key_is_matched_whole_and_a_default_yields) {
    device_string device("net_pcap0,rx_iface=a,framesz=4096");
    EXPECT_FALSE(device.is_pci());
    EXPECT_EQ(device.argument("iface"), std::nullopt);
    EXPECT_EQ(device.argument("rx_iface"), "a");
    device.add_default("framesz", 1);
    device.add_default("blocksz", 2);
    EXPECT_EQ(device.text(), "net_pcap0,rx_iface=a,framesz=4096,blocksz=2");
}

TEST(eal_arguments, only_the_named_nics_are_touched) {
    eal_needs needs{.control_cpus = {0, 2}, .devices = {device_string("net_null0")}};
    EXPECT_TRUE(has(eal_arguments(needs, false), "--no-pci"));
    EXPECT_TRUE(has(eal_arguments(needs, false), "--no-huge"));

    needs.devices.emplace_back("3b:00.1");
    needs.dpdk.eal_arguments = {"--log-level=pmd:debug"};
    const std::vector<std::string> words = eal_arguments(needs, true);
    EXPECT_TRUE(has(words, "--allow=0000:3b:00.1") && has(words, "--lcores=0@(0,2)"));
    EXPECT_FALSE(has(words, "--no-pci") || has(words, "--no-huge"));
    EXPECT_EQ(words.back(), "--log-level=pmd:debug");
}

TEST_F(machine_files, hugepages_must_be_on_each_workers_node) {
    free_hugepages(0, "2048kB", 100);
    free_hugepages(1, "2048kB", 10);
    eal_needs needs{.bytes_on_node = {{0, 200 * megabyte}}};
    EXPECT_TRUE(choose_hugepages(needs, sysfs(root_)));
    needs.bytes_on_node[1] = 200 * megabyte;
    EXPECT_FALSE(choose_hugepages(needs, sysfs(root_)));
    needs.dpdk.hugepages = config::choice::on;
    EXPECT_THROW(choose_hugepages(needs, sysfs(root_)), input_error);
    free_hugepages(1, "1048576kB", 1);
    EXPECT_TRUE(choose_hugepages(needs, sysfs(root_)));
    needs.dpdk.hugepages = config::choice::off;
    EXPECT_FALSE(choose_hugepages(needs, sysfs(root_)));
}

TEST_F(machine_files, nics_and_cpus_are_found_with_their_nodes) {
    add_device("0000:3b:00.0", "0x020000", "i40e");
    add_device("0000:3b:00.1", "0x020000", "mlx5_core");
    add_device("0000:00:17.0", "0x010601", "vfio-pci");
    write("bus/pci/devices/0000:3b:00.0/net/eth3/mtu", "1500");
    write("devices/system/cpu/cpu5/node1/cpulist", "4-7");

    const sysfs system(root_);
    const std::vector<pci_device> nics = system.pci_nics();
    ASSERT_EQ(nics.size(), 2U);
    EXPECT_EQ(nics[0].id + " " + nics[0].kernel_driver + " " + nics[0].interface, "8086:1572 i40e eth3");
    EXPECT_EQ(nics[0].numa_node, 1);
    EXPECT_EQ(system.numa_node_of_cpu(5), 1);
    EXPECT_THROW(system.require_usable_nic("0000:3b:00.0"), input_error);
    EXPECT_NO_THROW(system.require_usable_nic("0000:3b:00.1"));
    EXPECT_THROW(system.require_usable_nic("0000:00:17.0"), input_error);
}

// A machine with nothing wrong, and a configuration for one NIC.
class reviewed_host : public machine_files {
protected:
    static constexpr const char* nic = "0000:3b:00.0";

    reviewed_host() {
        add_device(nic, "0x020000", "vfio-pci");
        write(of_nic("numa_node"), "0");
        write("kernel/iommu_groups/7/devices/0000:3b:00.0/class", "");
        fs::create_symlink("../../../../kernel/iommu_groups/7", root_ / of_nic("iommu_group"));
        write("devices/system/cpu/isolated", "0-4095");
        free_hugepages(0, "1048576kB", 1);
        settings_.devices = {{.device = nic}};
        settings_.pipeline.ports = {{.name = "lan"}};
    }

    static std::string of_nic(const std::string& file) {
        return std::string("bus/pci/devices/") + nic + "/" + file;
    }
    void give_to_kernel(const std::string& driver) const {
        fs::remove(root_ / of_nic("driver"));
        fs::create_symlink("../../drivers/" + driver, root_ / of_nic("driver"));
        write(of_nic("net/eth3/mtu"), "1500");
    }
    void expect_findings(const std::vector<std::string>& patterns) const {
        std::vector<std::string> lines;
        for (const host_finding& found : review_host(settings_, sysfs(root_, root_))) {
            lines.push_back((found.stops ? "stops " : "slows ") + found.text);
        }
        std::vector<testing::Matcher<std::string>> wanted;
        std::ranges::transform(patterns, std::back_inserter(wanted),
                               [](const std::string& pattern) { return testing::ContainsRegex(pattern); });
        EXPECT_THAT(lines, testing::ElementsAreArray(wanted));
    }

    config::appliance settings_;
};

TEST_F(reviewed_host, a_prepared_machine_has_no_findings) {
    expect_findings({});
    EXPECT_THAT(setup_arguments(settings_, sysfs(root_, root_)), testing::ElementsAre("--bind", nic));
}

TEST_F(reviewed_host, an_e810_needs_its_firmware_and_its_vf_does_not) {
    write(of_nic("device"), "0x1889");
    expect_findings({});
    write(of_nic("device"), "0x159b");
    expect_findings({"stops .*intel/ice/ddp/ice.pkg"});
    write("lib/firmware/intel/ice/ddp/ice.pkg.zst", "");
    expect_findings({});
}

TEST_F(reviewed_host, all_that_stands_in_the_way_is_said_at_once) {
    give_to_kernel("i40e");
    write("proc/net/route", "Iface\tDestination\neth3\t00000000");
    add_device("0000:3b:00.1", "0x020000", "i40e");
    write("kernel/iommu_groups/7/devices/0000:3b:00.1/class", "");
    free_hugepages(0, "1048576kB", 0);
    settings_.dpdk.hugepages = config::choice::on;
    expect_findings({"stops .*--hugepages [0-9]+", "stops .*bound to i40e.*--bind",
                     "stops it carries a route", "stops its IOMMU group also holds 0000:3b:00.1"});
    EXPECT_THAT(setup_arguments(settings_, sysfs(root_, root_)),
                testing::ElementsAre("--bind", nic, "--hugepages", testing::_));
}

TEST_F(reviewed_host, an_mlx5_port_with_a_route_on_its_vlan_is_refused) {
    give_to_kernel("mlx5_core");
    write("class/net/eth3/upper_eth3.5/mtu", "1500");
    write("proc/net/ipv6_route", "fe800000000000000000000000000000 40     eth3");
    expect_findings({});
    write("proc/net/ipv6_route", "20010db8000000000000000000000000 40   eth3.5");
    EXPECT_THROW(sysfs(root_, root_).require_usable_nic(nic), input_error);
    expect_findings({"stops .*carries a route, through eth3.5"});
    EXPECT_THAT(setup_arguments(settings_, sysfs(root_, root_)), testing::IsEmpty());
}

TEST_F(reviewed_host, ordinary_pages_need_an_iommu_with_enough_mappings) {
    settings_.dpdk.hugepages = config::choice::off;
    write("module/vfio_iommu_type1/parameters/dma_entry_limit", "1000");
    if (dpdk_release::maps_each_page) {
        expect_findings({"stops .*dma_entry_limit", "slows ordinary pages"});
    } else {
        expect_findings({"slows ordinary pages"});
    }
    write(of_nic("iommu_group/name"), "vfio-noiommu");
    expect_findings(
        {"stops .*no IOMMU, so it needs hugepages", "slows ordinary pages", "slows it has no IOMMU"});
}

TEST_F(reviewed_host, what_only_slows_it_comes_with_its_remedy) {
    const unsigned cpu = allowed_cpus().front();
    settings_.dpdk.workers = {cpu, cpu};
    write("devices/system/cpu/isolated", "4000-4002,4005");
    write("devices/system/cpu/cpu" + std::to_string(cpu) + "/cpufreq/scaling_governor", "powersave");
    write(of_nic("numa_node"), "1");
    write("devices/system/node/node1/cpulist", "16-31");
    write(of_nic("current_link_width"), "4");
    write(of_nic("max_link_width"), "8");
    write(of_nic("current_link_speed"), "8.0 GT/s PCIe");
    write(of_nic("max_link_speed"), "16.0 GT/s PCIe");
    expect_findings({"slows .*powersave governor", "slows .*share a core", "slows .*isolcpus=",
                     "slows .*from 16-31", "slows .*x4 at 8 GT/s, and could run x8 at 16"});
}

TEST(link_propagation, a_loss_is_passed_on_and_does_not_echo_back) {
    link_propagation links;
    const instant start{100s};
    EXPECT_EQ(links.update({true, true}, start), std::nullopt);
    EXPECT_EQ(links.update({false, true}, start + 1s), 1U);
    EXPECT_EQ(links.update({false, false}, start + 60s), 1U);
    EXPECT_EQ(links.update({true, false}, start + 61s), std::nullopt);
    EXPECT_EQ(links.update({true, false}, start + 65s), std::nullopt);  // still negotiating
    EXPECT_EQ(links.update({true, false}, start + 72s), 0U);            // it was lost meanwhile
    EXPECT_EQ(links.update({false, true}, start + 80s), std::nullopt);
}

TEST(link_propagation, links_may_negotiate_at_the_start) {
    link_propagation links;
    EXPECT_EQ(links.update({true, false}, instant{100s}), std::nullopt);
    EXPECT_EQ(links.update({false, false}, instant{200s}), std::nullopt);
    EXPECT_EQ(links.update({true, false}, instant{201s}), 0U);
}

TEST(link_propagation, slow_links_do_not_hold_each_other_down_for_ever) {
    const std::array<duration, 2> needs{31s, 12s};
    link_propagation links;
    std::array<instant, 2> switched_on{instant{0s}, instant{0s}};
    std::array<bool, 2> up{};
    for (instant now{0s}; now < instant{200s}; now += 100ms) {
        up = {now - switched_on[0] >= needs[0], now - switched_on[1] >= needs[1]};
        if (const auto held = links.update(up, now)) {
            switched_on.at(*held) = now;
        }
    }
    EXPECT_TRUE(up[0] && up[1]);
}

}  // namespace
}  // namespace aceline::drivers
