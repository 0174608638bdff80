#include "pipeline/handover.h"
#include "test/pipeline/rig.h"

namespace aceline::pipeline {
namespace {

std::vector<uint8_t> stray_frame(rig& lab, uint16_t source_port, bool tcp) {
    const emulated::addressing way{{lab.box.port(0).mac(), lab.client.port().mac()},
                                   {at("198.18.0.9:1").address, at("198.18.0.1:1").address}};
    return tcp ? emulated::make_tcp_frame(way, {source_port, 81, {}, {}, wire::tcp_flag::rst})
               : emulated::make_udp_frame(way, source_port, 81, {});
}

// Takes buffers from the pool until only so many are free.
void leave_free(packet::pool& pool, uint32_t count, std::vector<packet::buffer>& hoard) {
    while (packet::buffer next = pool.allocate()) {
        hoard.push_back(std::move(next));
    }
    hoard.resize(hoard.size() - count);
}

TEST(overload, senders_wait_for_a_full_transmit_ring_and_lose_nothing) {
    for (const bit_rate rate : {bit_rate{}, megabits(500)}) {
        rig_options config;
        config.box.ports[0].egress.rate = rate;
        rig lab(config);
        const uint64_t before_the_links = lab.box.counter("port", "tx_packets");
        auto& caller = lab.start(load::download(2'000'000), 8);
        lab.net.run_for(20ms);
        EXPECT_EQ(lab.box.counter("port", "tx_ring_full"), 0);
        lab.box.port(0).set_transmit_ring_full(true);
        lab.net.run_for(3ms);
        EXPECT_GT(lab.box.counter("port", "tx_ring_full"), 0) << "the metric that says the queue is not ours";
        EXPECT_GT(lab.box.counter("port", "tx_backlog"), 0);
        EXPECT_LT(lab.box.counter("port", "tx_backlog"), 256);
        lab.box.port(0).set_transmit_ring_full(false);
        EXPECT_EQ(lab.completed(caller), 8);
        EXPECT_EQ(lab.box.counter("port", "drop_tx_backlog_full"), 0);
        EXPECT_EQ(lab.box.counter("port", "tx_packets") - before_the_links,
                  lab.near.backward.count(emulated::link_counter::frames_in) +
                      lab.far.forward.count(emulated::link_counter::frames_in));
    }
}

TEST(overload, bridged_frames_beyond_the_backlog_are_counted) {
    constexpr uint16_t sent = 3000;
    rig lab({inline_box()});
    lab.net.run_for(3s);
    std::vector<uint16_t> ports;
    lab.far.forward.watch_sent(
        [&](const emulated::frame& frame) { ports.push_back(frame.key().remote_port); });
    lab.box.port(1).set_transmit_ring_full(true);
    for (uint16_t i = 0; i < sent; ++i) {
        lab.near.forward.inject(stray_frame(lab, i, false));
    }
    lab.net.run_for(5ms);
    lab.box.port(1).set_transmit_ring_full(false);
    lab.net.run_for(1ms);
    EXPECT_EQ(ports.size(), 1024);
    EXPECT_TRUE(std::ranges::is_sorted(ports));
    EXPECT_EQ(ports.size() + lab.box.counter("port", "drop_tx_backlog_full"), sent);
}

TEST(overload, a_full_hand_over_ring_drops_and_counts_while_the_other_worker_goes_on) {
    rig lab({.node = {.workers = 2, .rss = emulated::steering::first_queue}});
    auto& caller = lab.start(load::exchanges(100, 100, 50), 8);
    lab.net.run_for(20ms);
    constexpr uint16_t sent = 3 * handover_ring::slots;
    for (uint16_t i = 0; i < sent; ++i) {
        lab.box.port(0).deliver(lab.box.pool().copy_of(stray_frame(lab, i, true)));
    }
    const uint64_t before = lab.box.counter("pipeline", "handed_over");
    while (lab.box.worker(0).poll(lab.net.now()) != 0) {
    }
    EXPECT_EQ(lab.box.counter("pipeline", "handed_over") - before, handover_ring::slots - 1);
    EXPECT_EQ(lab.box.counter("pipeline", "drop_handover_full"), sent / 2 - (handover_ring::slots - 1));
    EXPECT_EQ(lab.completed(caller), 8);
}

TEST(overload, flows_survive_workers_that_stall_for_a_second) {
    for (const settings& box : {proxy_box(), inline_box()}) {
        rig lab({box,
                 {.workers = 2, .rss = emulated::steering::other_hash, .rx_descriptors = 128},
                 {.rate = megabits(200), .delay = 1ms}});
        auto& caller = lab.start(load::both_ways(500'000), 8);
        lab.net.after(50ms, [&] { lab.box.stall(1s); });
        EXPECT_EQ(lab.completed(caller), 8);
        EXPECT_GT(lab.net.elapsed(), 1s);
        lab.net.run_for(5s);
        EXPECT_EQ(lab.box.flow_count(), 0);
        EXPECT_EQ(lab.net.buffers_in_use(), 0);
    }
}

TEST(overload, one_stalled_worker_holds_up_only_its_own_flows) {
    rig lab({.node = {.workers = 2, .rss = emulated::steering::first_queue, .poll_interval = 500us}});
    auto& caller = lab.start(load::exchanges(100, 100, 400), 8);
    lab.net.run_for(50ms);
    ASSERT_GT(lab.box.worker(1).flow_count(), 0);
    const uint64_t before = caller.results().exchanges;
    lab.box.stall_worker(1, 1s);
    lab.net.run_for(1s);
    const uint64_t each = (caller.results().exchanges - before) / lab.box.worker(0).flow_count();
    EXPECT_GT(each, 150) << "an exchange takes 4 ms and a few polls";
    EXPECT_LT(each, 260);
    EXPECT_EQ(lab.completed(caller), 8);
}

TEST(overload, data_dropped_for_a_low_pool_is_not_taken_for_duplicate_acks) {
    rig_options config{.node = {.buffers = 1023}, .links = {.rate = megabits(20), .delay = 10ms}};
    for (auto& listener : config.box.services.listeners) {
        listener.client.sack = false;
    }
    rig lab(config);
    auto& caller = lab.start(load::both_ways(300'000));
    lab.net.run_for(150ms);
    // The client's data goes on arriving, with an ACK number that stands still.
    lab.near.backward.change([](auto& link) { link.delay = 100ms; });
    lab.net.run_for(21ms);
    std::vector<packet::buffer> hoard;
    const uint64_t recoveries = lab.box.counter("tcp", "fast_recoveries");
    for (int step = 0; step < 20; ++step) {
        leave_free(lab.box.pool(), 8, hoard);
        lab.net.run_for(500us);
    }
    EXPECT_GT(lab.box.counter("pipeline", "drop_data_pool_low"), 3);
    EXPECT_EQ(lab.box.counter("tcp", "fast_recoveries"), recoveries);
    hoard.clear();
    EXPECT_EQ(lab.completed(caller), 1);
}

TEST(overload, as_the_pool_empties_new_flows_go_first_and_arp_and_acks_last) {
    rig lab({.node = {.buffers = 1023}});
    const load::conversation talk = load::exchanges(100, 100, 200);
    auto& old = lab.start(talk);
    lab.net.run_for(20ms);
    std::vector<packet::buffer> hoard;

    leave_free(lab.box.pool(), 100, hoard);
    auto& late = lab.connect(talk);
    const uint64_t exchanges = old.results().exchanges;
    lab.net.run_for(50ms);
    EXPECT_EQ(late.results().established, 0);
    EXPECT_GT(lab.box.counter("pipeline", "drop_syn_pool_low"), 0);
    EXPECT_GT(old.results().exchanges, exchanges + 10);

    leave_free(lab.box.pool(), 8, hoard);
    uint64_t arp_replies = 0;
    lab.far.forward.watch_sent([&](const emulated::frame& frame) {
        arp_replies += frame.ethernet.type == wire::ether_type::arp ? 1 : 0;
    });
    lab.far.backward.inject(arp_request({{2, 7}}, "198.18.1.7", "198.18.1.1"));
    lab.net.run_for(100ms);
    EXPECT_EQ(arp_replies, 1);
    EXPECT_GT(lab.box.counter("pipeline", "drop_data_pool_low"), 0);
    EXPECT_EQ(lab.box.counter("offload", "drop_no_buffer"), 0);
    EXPECT_EQ(lab.box.pool().in_use(), hoard.size()) << "ACKs have freed what was in flight";

    leave_free(lab.box.pool(), 0, hoard);
    lab.net.run_for(1s);
    hoard.clear();
    EXPECT_EQ(lab.completed(old), 1);
    EXPECT_EQ(lab.completed(late), 1);
}

TEST(overload, transfers_finish_with_a_pool_far_smaller_than_their_windows) {
    rig lab({.node = {.buffers = 511}});
    lab.near.backward.change([](auto& link) { link.rate = megabits(50); });
    auto& caller = lab.start(load::download(1'000'000), 4);
    EXPECT_EQ(lab.completed(caller), 4);
    EXPECT_EQ(lab.box.port(0).missed(), 0) << "there was always a buffer for the client's ACKs";
}

}  // namespace
}  // namespace aceline::pipeline
