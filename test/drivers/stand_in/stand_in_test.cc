// The production ports and workers, on stand-ins for the drivers of real NICs.
#include <gtest/gtest-spi.h>
#include <gtest/gtest.h>

#include <thread>

#include "app/load/generator.h"
#include "drivers/emulated/loopback.h"
#include "drivers/emulated/network.h"
#include "drivers/ethdev/ethdev_port.h"
#include "test/drivers/stand_in/card.h"

namespace aceline::stand_in {
namespace {

std::unique_ptr<drivers::ethdev_port> open_port(const card& nic, config::device_settings device = {},
                                                unsigned workers = 1, bool bridged = false) {
    device.device = nic.address();
    return std::make_unique<drivers::ethdev_port>(drivers::port_request{"port", device, 1500, bridged},
                                                  std::vector<drivers::worker_memory>(workers));
}

uint64_t nic_count(drivers::ethdev_port& port, std::string_view name) {
    const std::vector<counter_sample> counted = port.status().counters;
    return std::ranges::find(counted, name, &counter_sample::name)->value;
}

struct trial {
    config::device_settings device;
    unsigned workers = 1;
    bool bridged = false;
    uint16_t vlan = 0;
};

// Client, appliance and server. The appliance has two cards, and the links lose and mark frames.
class cabled_appliance {
public:
    static constexpr uint64_t size = 120'000;
    static constexpr uint32_t connections = 4;

    cabled_appliance(const family& habits, const trial& how) : how_(how) {
        pipeline::settings box =
            settings_with(how.bridged ? emulated::host_settings({{}, {}})
                                      : emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"},
                                                                 {"198.18.1.1/24", "2001:db8:1::1/64"}}));
        if (how.bridged) {
            box.services.inline_mode = {.sides = {{{.port = 0}, {.port = 1}}}, .intercept = {{}}};
        }
        for (size_t family = 0; family < 2 && !how.bridged; ++family) {
            box.services.listeners.push_back({"proxy" + std::to_string(family),
                                              front(family),
                                              {},
                                              service::proxy_settings{.servers = {back(family)}}});
        }
        for (uint16_t side = 0; side < 2; ++side) {
            ports.push_back(open_port(cards.emplace_back(habits), how.device, how.workers, how.bridged));
            ports.back()->set_filters(drivers::filters_for(box.net, side));
        }
        box.net.announce = false;  // so that the ends must ask
        const auto attach = [&](uint16_t side, unsigned worker, pipeline::port_attachment plain) {
            if (worker == 0) {
                cards[side].plug(*plain.queue, scratch_);
            }
            return ports[side]->attachment_of(worker);
        };
        appliance = &net_.add_node(box, {.workers = how.workers,
                                         .rss = emulated::steering::first_queue,
                                         .poll_interval = 100us,
                                         .wrap_port = attach});
    }

    ~cabled_appliance() {
        std::ranges::for_each(cards, &card::stop);
        EXPECT_EQ(net_.shut_down(), 0U);
    }

    void transfer() {
        auto& client =
            net_.add_node(settings_with(emulated::host_settings({{"198.18.0.2/24", "2001:db8::2/64"}})));
        auto& server = net_.add_node(
            settings_with(how_.bridged ? emulated::host_settings({{"198.18.0.9/24", "2001:db8::9/64"}})
                                       : emulated::host_settings({{"198.18.1.2/24", "2001:db8:1::2/64"}})));
        for (emulated::link* cable : {&net_.connect(client.port(), appliance->port(0), {.delay = 200us}),
                                      &net_.connect(appliance->port(1), server.port(), {.delay = 200us})}) {
            for (emulated::channel* way : {&cable->forward, &cable->backward}) {
                way->filter([this](emulated::frame& frame) { return disturb(frame); });
            }
        }
        const load::conversation talk = load::both_ways(size);
        auto& answers = server.start<load::generator>(0).serve({{.port = 80}, talk});
        auto& asks = client.start<load::generator>(0).connect(
            {.servers = {front(0), front(1)}, .talk = talk, .connections = connections});
        net_.run_until([&] { return asks.done() && answers.open_count() == 0; }, 30s);
        EXPECT_EQ(asks.results().completed, connections);
        EXPECT_EQ(answers.results().completed, connections);
        EXPECT_GT(appliance->counter("tcp", "retransmissions"), 0U);
        for (const auto& port : ports) {
            EXPECT_EQ(nic_count(*port, "drop_unsendable"), 0U);
        }
    }

private:
    pipeline::settings settings_with(pipeline::settings made) const {
        for (net::interface_settings& interface : made.net.interfaces) {
            interface.vlan = how_.vlan;
        }
        return made;
    }
    wire::endpoint front(size_t family) const {
        return *wire::parse_endpoint(how_.bridged ? (family == 0 ? "198.18.0.9:80" : "[2001:db8::9]:80")
                                                  : (family == 0 ? "198.18.0.1:80" : "[2001:db8::1]:80"));
    }
    static wire::endpoint back(size_t family) {
        return *wire::parse_endpoint(family == 0 ? "198.18.1.2:80" : "[2001:db8:1::2]:80");
    }

    emulated::fate disturb(emulated::frame& frame) {
        EXPECT_TRUE(!frame.tcp || frame.checksums_valid());
        if (frame.has_data() && frame.ip->ecn != wire::ecn_codepoint::not_ect && random_.chance(0.01)) {
            frame.set_ecn(wire::ecn_codepoint::ce);
        }
        return frame.has_data() && random_.chance(0.02) ? emulated::fate::drop : emulated::fate::pass;
    }

    trial how_;
    random_source random_{7};
    packet::pool scratch_{{.buffers = 255}};
    emulated::network net_{1, {.buffers = 16383}};

public:
    std::deque<card> cards;
    std::vector<std::unique_ptr<drivers::ethdev_port>> ports;
    emulated::node* appliance = nullptr;
};

class each_family : public testing::TestWithParam<const char*> {
protected:
    const family& habits_ = family_named(GetParam());
};

TEST_P(each_family, carries_verified_traffic_on_three_workers_in_a_vlan) {
    cabled_appliance rig(
        habits_, {.device = {.rx_descriptors = 1000, .tx_descriptors = 1000}, .workers = 3, .vlan = 7});
    rig.transfer();
    const card& lan = rig.cards[0];
    EXPECT_EQ(lan.super_segments != 0, !habits_.sends_chains_wrongly);
    EXPECT_FALSE(lan.pauses);
    EXPECT_GT(std::ranges::count_if(lan.queues, &card_queue::received) +
                  std::ranges::count_if(rig.cards[1].queues, &card_queue::received),
              2);
    if (lan.queues.size() == 3 && lan.table.size() >= wire::rss_table_size) {
        EXPECT_LT(rig.appliance->counter("pipeline", "handed_over"), 20U);  // only ARP and NDP
    }
}

TEST_P(each_family, carries_verified_traffic_through_the_shortest_ring_with_the_longest_chains) {
    cabled_appliance rig(
        habits_, {.device = {.tx_descriptors = 64}, .bridged = habits_.has_filters && !habits_.untrusted_vf});
    rig.transfer();
}

std::vector<const char*> family_names() {
    std::vector<const char*> names;
    std::ranges::transform(families(), std::back_inserter(names), &family::driver);
    return names;
}

INSTANTIATE_TEST_SUITE_P(stand_in, each_family, testing::ValuesIn(family_names()),
                         [](const auto& named) { return std::string(named.param); });

TEST(stand_in, no_setting_lets_a_chain_block_the_queue) {
    const config::offload_settings greedy{.tso_max_buffers = 64};
    const card intel(family_named("net_i40e"));
    EXPECT_EQ(open_port(intel, {.tx_descriptors = 64, .offload = greedy})
                  ->attachment_of(0)
                  .offloads.tso.max_buffers,
              16);
    const card broadcom(family_named("net_bnxt"));
    EXPECT_EQ(open_port(broadcom, {.offload = greedy})->attachment_of(0).offloads.tso.max_buffers, 31);
}

TEST(stand_in, lro_leaves_an_mlx5_ring_room_for_256_frames) {
    const card nic(family_named("mlx5_pci"));
    const auto port = open_port(nic, {.offload = {.lro = config::choice::on}});
    EXPECT_EQ(nic.configuration->rxmode.max_lro_pkt_size, 1024 / 256 * 2048);
}

TEST(stand_in, a_reload_changes_the_filters_of_a_vf) {
    const card nic(family_named("net_ixgbe_vf"));
    const auto port = open_port(nic);
    net::settings network{.interfaces = {{.vlan = 7}, {.port = 1, .vlan = 9}}};
    port->set_filters(drivers::filters_for(network, 0));
    network.interfaces[0] = {.vlan = 8, .addresses = {*wire::parse_ip_prefix("2001:db8::a:b0c/64")}};
    port->set_filters(drivers::filters_for(network, 0));
    EXPECT_EQ(nic.vlans, std::set<uint16_t>{8});
    EXPECT_EQ(nic.groups.back(), (wire::mac_address{{0x33, 0x33, 0xff, 0x0a, 0x0b, 0x0c}}));
}

TEST(stand_in, a_pool_may_be_larger_than_any_one_block) {
    largest_block = size_t{1} << 20;
    packet::pool buffers({.buffers = 2047});
    largest_block = SIZE_MAX;
    EXPECT_EQ(buffers.raw()->populated_size, 2047U);
    const packet::buffer one = buffers.allocate();
    EXPECT_EQ(rte_mbuf_data_iova(one.get()), reinterpret_cast<uintptr_t>(packet::data_of(*one)));
}

// One card, at whose far end the test sends and receives.
class lone_card : public testing::Test {
protected:
    void open(const char* driver, const config::device_settings& device = {}) {
        nic_.emplace(family_named(driver)).plug(cable_.first, pool_);
        port_ = open_port(*nic_, device);
    }
    pipeline::port_queue& queue() { return *port_->attachment_of(0).queue; }

    std::vector<uint8_t> segment(bool v4, uint32_t tags) const {
        emulated::addressing way{{nic_->mac, {{2, 0, 0, 0, 0, 1}}},
                                 {*wire::parse_ip_address(v4 ? "198.18.0.2" : "2001:db8::2"),
                                  *wire::parse_ip_address(v4 ? "198.18.0.1" : "2001:db8::1")}};
        std::fill_n(way.ethernet.vlan.tags.begin(), tags, wire::vlan_tags::single(5).tags[0]);
        return emulated::make_tcp_frame(way, {.flags = wire::tcp_flag::ack}, std::vector<uint8_t>(100));
    }
    bool is_called_good(const std::vector<uint8_t>& bytes) {
        rte_mbuf* frame = pool_.copy_of(bytes).release();
        cable_.second.transmit({&frame, 1});
        EXPECT_EQ(queue().receive({&frame, 1}), 1U);
        return (packet::buffer(frame)->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_GOOD) != 0;
    }
    // Returns whether the port took it.
    bool offer() {
        rte_mbuf* frame = pool_.copy_of(segment(true, 0)).release();
        const bool taken = queue().transmit({&frame, 1}) == 1;
        rte_pktmbuf_free(taken ? nullptr : frame);
        return taken;
    }

    packet::pool pool_{{.buffers = 511}};
    nic::loopback cable_;
    std::optional<card> nic_;
    std::unique_ptr<drivers::ethdev_port> port_;
};

TEST_F(lone_card, a_good_checksum_is_believed_only_of_a_frame_that_the_nic_can_parse) {
    open("net_i40e");
    for (const bool v4 : {true, false}) {
        EXPECT_TRUE(is_called_good(segment(v4, 0)) && is_called_good(segment(v4, 1)));
        std::vector<uint8_t> damaged = segment(v4, 2);
        damaged.back() ^= 1;
        EXPECT_FALSE(is_called_good(damaged));
    }
    std::vector<uint8_t> extended = segment(false, 0);
    extended.insert(extended.begin() + 54, {wire::ip_protocol::tcp, 0, 1, 4, 0, 0, 0, 0});
    extended[19] += 8;
    extended[20] = 60;  // destination options
    EXPECT_FALSE(is_called_good(extended));
}

TEST_F(lone_card, the_stand_in_notices_a_change_to_a_frame_that_it_holds) {
    open("net_i40e");
    rte_mbuf* frame = pool_.copy_of(segment(true, 0)).release();
    ASSERT_EQ(queue().transmit({&frame, 1}), 1U);
    packet::data_of(*frame)[60] ^= 1;
    EXPECT_NONFATAL_FAILURE(nic_->stop(), "changed while the NIC held it");
}

TEST_F(lone_card, no_checksum_is_believed_when_the_offload_is_off) {
    open("net_ice", {.offload = {.checksum = config::choice::off}});
    EXPECT_FALSE(is_called_good(segment(true, 0)));
}

TEST_F(lone_card, a_reset_that_leaves_the_link_up_ends_the_run) {
    open("net_iavf");
    port_->watch(instant{1s});
    nic_->raise(RTE_ETH_EVENT_INTR_RESET);
    EXPECT_THROW(port_->watch(instant{2s}), std::runtime_error);
    EXPECT_FALSE(port_->follow_link());
    EXPECT_NO_THROW(port_->watch(instant{3s}));  // the flows of other ports can still be reset
}

TEST_F(lone_card, an_ixgbe_vf_whose_link_returns_is_taken_to_be_reset) {
    open("net_ixgbe_vf");
    nic_->link_up = false;
    port_->follow_link();
    port_->watch(instant{1s});
    nic_->link_up = true;
    port_->follow_link();
    EXPECT_THROW(port_->watch(instant{2s}), std::runtime_error);
}

TEST_F(lone_card, a_hung_nic_is_unhealthy_after_two_seconds_and_ends_the_run_after_ten) {
    open("net_i40e", {.tx_descriptors = 64});
    nic_->hung = true;
    while (offer()) {
    }
    instant now{100s};
    const auto keep_offering = [&](duration span) {
        for (const instant end = now + span; now < end; now += 100ms) {
            EXPECT_FALSE(offer());
            port_->watch(now);
        }
    };
    keep_offering(1900ms);
    EXPECT_FALSE(port_->stalled());
    keep_offering(8s);
    EXPECT_TRUE(port_->stalled());
    EXPECT_EQ(nic_count(*port_, "stalled"), 1U);
    EXPECT_THROW(keep_offering(1s), std::runtime_error);
}

TEST_F(lone_card, an_idle_port_is_healthy_though_its_ring_was_once_full) {
    open("net_i40e", {.tx_descriptors = 64});
    while (offer()) {
    }
    for (instant now{100s}; now < instant{120s}; now += 100ms) {
        port_->watch(now);
        EXPECT_FALSE(port_->stalled());
    }
}

TEST_F(lone_card, a_frame_that_is_refused_for_a_second_is_dropped_and_counted) {
    open("net_bnxt", {.tx_descriptors = 64});
    nic_->hung = true;
    while (offer()) {
    }
    std::this_thread::sleep_for(1s);
    for (int attempt = 0; attempt < 1000; ++attempt) {
        offer();
    }
    EXPECT_EQ(nic_count(*port_, "drop_unsendable"), 1U);
}

TEST_F(lone_card, counters_stand_still_while_the_driver_cannot_read_them) {
    open("net_iavf");
    offer();
    EXPECT_EQ(nic_count(*port_, "tx_packets"), 1U);
    nic_->statistics_fail = true;
    EXPECT_EQ(nic_count(*port_, "tx_packets"), 1U);
}

}  // namespace
}  // namespace aceline::stand_in
