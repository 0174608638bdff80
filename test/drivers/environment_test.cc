#include "drivers/eal/environment.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <fstream>

#include "base/error.h"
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

}  // namespace
}  // namespace aceline::drivers
