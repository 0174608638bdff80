#include "test/pipeline/rig.h"

namespace aceline::pipeline {
namespace {

using emulated::steering;

TEST(steering, every_connection_works_whatever_the_nic_does) {
    for (const settings& box : {proxy_box(), inline_box()}) {
        for (const unsigned workers : {2U, 3U, 8U}) {
            for (const steering rss : {steering::other_hash, steering::first_queue, steering::last_queue}) {
                rig lab({box, {.workers = workers, .rss = rss, .poll_interval = 100us}});
                auto& caller = lab.start(load::both_ways(20'000), 24);
                EXPECT_EQ(lab.completed(caller), 24) << workers << " workers";
                EXPECT_EQ(caller.totals().retransmissions, 0);
                EXPECT_GT(lab.box.counter("pipeline", "handed_over"), 100);
            }
        }
    }
}

TEST(steering, no_tcp_is_handed_over_when_the_nic_steers_as_asked) {
    for (const settings& box : {proxy_box(), inline_box()}) {
        rig lab({box, {.workers = 3}});
        lab.net.run_for(3s);
        auto& caller = lab.start(load::exchanges(100, 100, 50), 24);
        lab.net.run_for(20ms);
        const uint64_t neighbour_news = lab.box.counter("pipeline", "handed_over");
        EXPECT_LT(neighbour_news, 24);
        for (unsigned worker = 0; worker < 3; ++worker) {
            EXPECT_GT(lab.box.worker(worker).flow_count(), 0);
        }
        EXPECT_EQ(lab.completed(caller), 24);
        EXPECT_EQ(lab.box.counter("pipeline", "handed_over"), neighbour_news);
    }
}

TEST(steering, the_first_syn_waits_for_an_arp_reply_that_lands_on_another_worker) {
    rig lab({.node = {.workers = 3, .rss = steering::last_queue}});
    lab.far.backward.filter([](emulated::frame& frame) {  // the server does not announce itself
        return frame.ethernet.destination.is_group() ? emulated::fate::drop : emulated::fate::pass;
    });
    EXPECT_EQ(lab.completed(lab.start(load::download(100), 24), 100ms), 24);
}

TEST(steering, every_worker_follows_a_change_of_mac_address) {
    rig lab({.node = {.workers = 3, .rss = steering::other_hash}});
    auto& caller = lab.start(load::exchanges(100, 100, 100), 24);
    lab.net.run_for(50ms);

    const wire::mac_address moved{{2, 9, 9, 9, 9, 9}};
    uint64_t stale = 0;
    uint64_t fresh = 0;
    lab.far.backward.inject(arp_request(moved, "198.18.1.2", "198.18.1.2"));
    lab.net.run_for(2ms);
    lab.far.forward.filter([&](emulated::frame& frame) {
        if (frame.tcp) {
            ++(frame.ethernet.destination == moved ? fresh : stale);
            wire::store_raw(frame.bytes().data(), lab.server.port().mac());
        }
        return emulated::fate::pass;
    });
    EXPECT_EQ(lab.completed(caller), 24);
    EXPECT_EQ(stale, 0);
    EXPECT_GT(fresh, 1000);
}

TEST(steering, an_icmp_error_reaches_the_worker_that_owns_its_flow) {
    rig lab({.node = {.workers = 3, .rss = steering::other_hash}});
    lab.near.backward.change([](auto& link) { link.mtu = 1280; });
    EXPECT_EQ(lab.completed(lab.start(load::download(50'000), 12), 150ms), 12) << "sooner than any timeout";
    EXPECT_GT(lab.near.backward.count(emulated::link_counter::drop_too_big), 0);
}

}  // namespace
}  // namespace aceline::pipeline
