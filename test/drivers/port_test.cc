#include <gtest/gtest.h>
#include <rte_ethdev.h>

#include <thread>

#include "base/error.h"
#include "drivers/ethdev/ethdev_port.h"
#include "packet/pool.h"
#include "wire/bytes.h"

namespace aceline::drivers {
namespace {

using config::choice;

rte_eth_dev_info capable_nic() {
    rte_eth_dev_info nic{.driver_name = "capable"};
    nic.rx_offload_capa = nic.tx_offload_capa = UINT64_MAX;
    return nic;
}

offload_plan plan_for(std::string_view driver, const config::offload_settings& wanted = {},
                      offload_situation situation = {}) {
    return plan_offloads(capable_nic(), profile_of(driver), wanted, situation);
}

TEST(profiles, each_is_reached_by_its_drivers_name) {
    for (const nic_profile& profile : known_profiles()) {
        EXPECT_EQ(profile_of(profile.driver).driver, profile.driver);
    }
    EXPECT_EQ(profile_of("mlx5_pci").lro, lro_report::frame_share);
    EXPECT_EQ(profile_of("net_virtio_user").driver, "net_virtio");
}

TEST(offload_plan, what_is_not_proven_is_not_risked) {
    for (const char* driver :
         {"net_unheard_of", "net_ixgbe_vf", "net_i40e", "net_ice", "mlx5_pci", "net_hns3"}) {
        const offload_plan plan = plan_for(driver);
        EXPECT_TRUE(plan.usable.tso.ipv4 && plan.usable.tcp_checksum) << driver;
        EXPECT_FALSE(plan.usable.tso.keeps_cwr || plan.lro()) << driver;
        // Send queues keep references to what is transmitted, and tags belong in the frame.
        EXPECT_EQ(plan.transmit & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE, 0U);
        EXPECT_EQ(plan.receive & (RTE_ETH_RX_OFFLOAD_VLAN_STRIP | RTE_ETH_RX_OFFLOAD_QINQ_STRIP), 0U);
    }
    EXPECT_EQ(plan_for("net_i40e").summary,
              "checksums by the NIC; TSO while CWR is clear (Linux sets masks that clear CWR); "
              "LRO off (it is unknown whether it respects ECN)");
}

TEST(offload_plan, settings_override_the_profile) {
    const config::offload_settings probed{
        .tso_keeps_cwr = true, .lro_respects_ecn = true, .tso_max_buffers = 5};
    const offload_plan plan = plan_for("mlx5_pci", probed);
    EXPECT_TRUE(plan.usable.tso.keeps_cwr && plan.lro() && plan.warnings.empty());
    EXPECT_EQ(plan.usable.tso.max_buffers, 5);
    EXPECT_FALSE(plan_for("mlx5_pci", probed, {.bridged = true}).lro());
    EXPECT_EQ(plan_for("net_bnxt", probed).warnings.size(), 1U);  // it does not count segments
    EXPECT_FALSE(plan_for("mlx5_pci", {.tso = choice::off}).usable.tso.ipv4);
    EXPECT_EQ(plan_for("mlx5_pci", {.checksum = choice::off}).transmit, RTE_ETH_TX_OFFLOAD_MULTI_SEGS);
}

TEST(offload_plan, forced_lro_warns_of_what_is_lost) {
    EXPECT_EQ(plan_for("mlx5_pci", {.lro = choice::on}).warnings.size(), 1U);
    EXPECT_EQ(plan_for("net_ixgbe", {.lro = choice::on}).warnings.size(), 2U);
}

TEST(offload_plan, limits_and_quirks_of_the_driver_hold) {
    rte_eth_dev_info nic = capable_nic();
    nic.tx_desc_lim.nb_seg_max = 10;
    nic.tx_desc_lim.nb_mtu_seg_max = 4;
    const offload::capabilities usable = plan_offloads(nic, profile_of("net_ice"), {}, {}).usable;
    EXPECT_EQ(usable.max_buffers, 4);
    EXPECT_EQ(usable.tso.max_buffers, 10);
    EXPECT_FALSE(plan_for("net_ena").usable.tso.ipv6);
    EXPECT_EQ(plan_for("net_virtio", {}, {.bridged = true}).receive, 0U);
    EXPECT_THROW(plan_for("net_tap", {.tso = choice::on}), input_error);

    nic.tx_offload_capa = RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    EXPECT_FALSE(plan_offloads(nic, profile_of("net_vhost"), {}, {}).usable.tso.ipv4);
    EXPECT_TRUE(plan_offloads(nic, profile_of("net_vhost"), {}, {.tso_argument = true}).usable.tso.ipv4);
}

class ring_port : public testing::Test {
protected:
    static constexpr size_t headers = 54;

    rte_mbuf* tcp_frame(size_t payload) {
        std::vector<uint8_t> frame(headers + payload);
        wire::store16(&frame[12], RTE_ETHER_TYPE_IPV4);
        frame[14] = 0x45;
        frame[23] = IPPROTO_TCP;
        frame[46] = 0x50;
        return pool_.copy_of(frame).release();
    }
    // What it sends, it receives.
    std::unique_ptr<ethdev_port> open(unsigned workers, uint16_t queues) {
        static int opened = 0;
        const std::vector<worker_memory> memory(workers, {.pool = pool_.raw()});
        return std::make_unique<ethdev_port>(
            port_request{"loop", {.device = "net_ring" + std::to_string(opened++), .queues = queues}},
            memory);
    }
    static size_t discard_arrivals(pipeline::port_queue& queue) {
        std::array<rte_mbuf*, 2048> arrived{};
        const size_t count = queue.receive(arrived);
        rte_pktmbuf_free_bulk(arrived.data(), static_cast<unsigned>(count));
        return count;
    }
    void TearDown() override { EXPECT_EQ(pool_.in_use(), 0U); }

    packet::pool pool_{{.buffers = 2047, .per_core_cache = 0}};
};

TEST_F(ring_port, stripped_tags_are_put_back) {
    const auto port = open(1, 1);
    pipeline::port_queue& queue = *port->attachment_of(0).queue;
    rte_mbuf* frame = tcp_frame(0);
    frame->ol_flags = RTE_MBUF_F_RX_VLAN_STRIPPED | RTE_MBUF_F_RX_QINQ_STRIPPED;
    frame->vlan_tci = 0x2005;
    frame->vlan_tci_outer = 100;
    ASSERT_EQ(queue.transmit({&frame, 1}), 1U);
    ASSERT_EQ(queue.receive({&frame, 1}), 1U);
    const std::vector<uint8_t> bytes = packet::flatten(*packet::buffer(frame));
    EXPECT_EQ(std::vector(&bytes[12], &bytes[23]),
              (std::vector<uint8_t>{0x88, 0xa8, 0, 100, 0x81, 0x00, 0x20, 0x05, 0x08, 0x00, 0x45}));
}

TEST_F(ring_port, workers_share_a_queue_without_losing_a_frame) {
    const auto port = open(3, 1);
    constexpr size_t each = 3000;
    std::vector<std::jthread> senders;
    for (const unsigned worker : {1, 2}) {
        EXPECT_EQ(discard_arrivals(*port->attachment_of(worker).queue), 0U);
        senders.emplace_back([&, queue = port->attachment_of(worker).queue] {
            for (size_t sent = 0; sent < each; ++sent) {
                rte_mbuf* frame = tcp_frame(0);
                while (queue->transmit({&frame, 1}) == 0) {
                    std::this_thread::yield();
                }
            }
        });
    }
    size_t received = 0;
    while (received < 2 * each) {
        received += discard_arrivals(*port->attachment_of(0).queue);
        std::this_thread::yield();
    }
    senders.clear();
    EXPECT_EQ(received + discard_arrivals(*port->attachment_of(0).queue), 2 * each);
}

TEST_F(ring_port, a_full_ring_holds_frames_back_unless_the_link_is_down) {
    const auto port = open(1, 1);
    pipeline::port_queue& queue = *port->attachment_of(0).queue;
    std::vector<rte_mbuf*> frames(1100);
    std::ranges::generate(frames, [&] { return tcp_frame(0); });
    const std::span<rte_mbuf*> refused = std::span(frames).subspan(queue.transmit(frames));
    ASSERT_FALSE(refused.empty());
    EXPECT_EQ(queue.transmit(refused), 0U);

    port->hold_down(true);
    EXPECT_FALSE(port->follow_link());
    EXPECT_EQ(queue.transmit(refused), refused.size());
    const std::vector<counter_sample> counted = port->status().counters;
    EXPECT_EQ(std::ranges::find(counted, "drop_link_down", &counter_sample::name)->value, refused.size());
    discard_arrivals(queue);
}

TEST_F(ring_port, each_drivers_lro_report_becomes_a_segment_size) {
    const auto segment_size = [&](lro_report report, size_t payload, uint16_t reported) -> unsigned {
        const packet::buffer frame(tcp_frame(payload));
        frame->ol_flags = reported != 0 ? RTE_MBUF_F_RX_LRO : 0;
        frame->tso_segsz = reported;
        describe_merged(*frame, report, 1500);
        return (frame->ol_flags & RTE_MBUF_F_RX_LRO) != 0 ? static_cast<unsigned>(frame->tso_segsz) : 0;
    };
    EXPECT_EQ(segment_size(lro_report::segment_size, 7000, 1000), 1000U);
    EXPECT_EQ(segment_size(lro_report::frame_share, 7000, (7000 + headers) / 7), 1000U);
    EXPECT_EQ(segment_size(lro_report::nothing, 7000, 0), 1460U);
    EXPECT_EQ(segment_size(lro_report::nothing, 1460, 0), 0U);
}

}  // namespace
}  // namespace aceline::drivers
