// A client whose segments are rewritten into the worst that we can think of, beside a healthy one.
#include <gtest/gtest.h>

#include "app/load/generator.h"
#include "drivers/emulated/network.h"

namespace aceline {
namespace {

class hostile_peer : public testing::Test {
protected:
    static pipeline::settings proxy_settings() {
        pipeline::settings config =
            emulated::host_settings({{"198.18.0.1/24"}, {"198.18.2.1/24"}, {"198.18.1.1/24"}});
        for (const auto& [listen, server] :
             {std::pair{"198.18.0.1:80", "198.18.1.2:80"}, {"198.18.2.1:80", "198.18.1.2:81"}}) {
            config.services.listeners.push_back(
                {listen,
                 *wire::parse_endpoint(listen),
                 {},
                 service::proxy_settings{.servers = {*wire::parse_endpoint(server)}}});
        }
        return config;
    }

    // The hostile client has this conversation, and then vanishes. Returns the most buffers held meanwhile.
    uint64_t run_beside_healthy_flow(const load::conversation& talk) {
        const load::conversation healthy_talk = load::download(2'000'000);
        auto& servers = server.start<load::generator>(0);
        servers.serve({.listen = {.port = 80}, .talk = healthy_talk});
        hostile_server = &servers.serve({.listen = {.port = 81}, .talk = talk});
        hostile.start<load::generator>(0).connect(
            {.servers = {*wire::parse_endpoint("198.18.2.1:80")}, .talk = talk});
        auto& good = healthy.start<load::generator>(0).connect(
            {.servers = {*wire::parse_endpoint("198.18.0.1:80")}, .talk = healthy_talk, .start = 300ms});
        uint64_t most_held = 0;
        while (net.elapsed() < 1s) {
            net.run_for(10ms);
            most_held = std::max(most_held, proxy.counter("tcp", "buffers_held"));
        }
        EXPECT_EQ(good.results().completed, 1);
        EXPECT_LT(good.results().longest_transfer, 250ms);  // the link alone takes 170 ms

        bad_link.change([](emulated::link_settings& link) { link.down = true; });
        EXPECT_TRUE(net.run_until([&] { return proxy.flow_count() == 0; }, 10min));
        EXPECT_EQ(proxy.counter("tcp", "buffers_held"), 0);
        return most_held;
    }
    void TearDown() override { EXPECT_EQ(net.shut_down(), 0); }

    static inline const emulated::link_settings access{.rate = megabits(100), .delay = 2ms};
    emulated::network net{1, {.buffers = 16383}};
    emulated::node& proxy = net.add_node(proxy_settings());
    emulated::node& healthy = net.add_node(emulated::host_settings({{"198.18.0.2/24"}}));
    emulated::node& hostile = net.add_node(emulated::host_settings({{"198.18.2.2/24"}}));
    emulated::node& server = net.add_node(emulated::host_settings({{"198.18.1.2/24"}}));
    emulated::link& good_link = net.connect(healthy.port(), proxy.port(0), access);
    emulated::link& bad_link = net.connect(hostile.port(), proxy.port(1), access);
    emulated::link& server_link = net.connect(server.port(), proxy.port(2), {.delay = 100us});
    const load::server* hostile_server = nullptr;
    random_source random{7};
};

TEST_F(hostile_peer, with_scattered_and_false_sacks_harms_only_itself) {
    bad_link.forward.filter([&](emulated::frame& sent) {
        if (sent.is_pure_ack() && net.elapsed() > 100ms) {
            wire::tcp_options& options = sent.tcp->options;
            options.present = wire::tcp_option::timestamps;
            options.sack_count = 3;
            for (wire::sack_block& block : options.sack) {
                block.start = sent.tcp->ack + static_cast<uint32_t>(random.below(200'000)) - 20'000;
                block.end =
                    block.start + static_cast<uint32_t>(random.below(random.chance(0.1) ? UINT32_MAX : 6000));
            }
            sent.rewrite_tcp();
        }
        return emulated::fate::pass;
    });
    EXPECT_LT(run_beside_healthy_flow(load::download()), 6000);
    EXPECT_GT(proxy.counter("tcp", "fast_recoveries"), 5);
}

TEST_F(hostile_peer, with_tiny_overlapping_segments_behind_a_hole_holds_few_buffers) {
    std::optional<seq32> hole;
    bad_link.forward.filter([&](emulated::frame& sent) {
        if (sent.has_data()) {
            hole = hole.value_or(sent.tcp->seq);
            sent.tcp->seq = *hole + 1 + static_cast<uint32_t>(random.below(60'000));
            sent.rewrite_tcp();
        }
        return emulated::fate::pass;
    });
    // Its own TCP would wait for the hole to fill, so the last segment that it sent is repeated.
    std::vector<uint8_t> last;
    bad_link.forward.watch_delivered([&](const emulated::frame& sent) {
        if (sent.has_data()) {
            last.assign(sent.bytes().begin(), sent.bytes().end());
        }
    });
    for (int i = 0; i < 20'000; ++i) {
        net.after(100ms + i * 40us, [&] { bad_link.forward.send(last); });
    }
    const uint64_t most_held = run_beside_healthy_flow({.request = load::endless, .segment_limit = 3});
    EXPECT_LT(most_held, 2000);
    EXPECT_GT(proxy.counter("tcp", "drop_out_of_order_limit"), 15'000);
    EXPECT_EQ(hostile_server->results().bytes_received, 0);
}

}  // namespace
}  // namespace aceline
