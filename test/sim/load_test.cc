// The load generator does its workloads, and notices what it is there to notice.
#include <gtest/gtest.h>

#include "app/load/generator.h"
#include "base/error.h"
#include "drivers/emulated/network.h"
#include "service/pattern.h"

namespace aceline::load {
namespace {

class load_generator : public testing::Test {
protected:
    ~load_generator() override { EXPECT_EQ(net.shut_down(), 0); }

    static pipeline::settings with_services() {
        pipeline::settings made = emulated::host_settings({{"198.18.0.1/24"}});
        made.services.listeners = {{"echo", at(7), {}, service::terminate_kind::echo},
                                   {"discard", at(9), {}, service::terminate_kind::discard}};
        return made;
    }
    static wire::endpoint at(uint16_t port) { return {wire::parse_ip_address("198.18.0.1").value(), port}; }

    const server& serve(const conversation& talk) { return far.serve({.listen = at(80), .talk = talk}); }
    const results& run(client_settings config, uint16_t port = 80) {
        config.servers = {at(port)};
        const client& started = near.connect(config);
        EXPECT_TRUE(net.run_until([&] { return started.done(); }, 60s));
        net.run_for(100ms);
        return started.results();
    }

    emulated::network net;
    emulated::node& client_node = net.add_node(emulated::host_settings({{"198.18.0.2/24"}}));
    emulated::node& server_node = net.add_node(with_services());
    emulated::link& wire =
        net.connect(client_node.port(), server_node.port(), {.rate = megabits(100), .delay = 1ms});
    generator& near = client_node.start<generator>(0);
    generator& far = server_node.start<generator>(0);
};

TEST_F(load_generator, an_open_loop_streams_at_its_rate_each_way) {
    conversation talk = both_ways();
    talk.bytes_per_second = 1e6;
    const server& listening = serve(talk);
    const results& got = run({.talk = talk, .connections = 3, .stop = 1s});
    EXPECT_EQ(got.completed, 3);
    EXPECT_NEAR(static_cast<double>(got.bytes_received), 1e6, 1e4);
    EXPECT_NEAR(static_cast<double>(listening.results().bytes_received), 1e6, 1e4);
}

// A closed loop would show the stall in one request of each connection.
TEST_F(load_generator, an_open_loop_times_each_request_from_when_it_was_due) {
    conversation talk = exchanges(100, 100);
    talk.exchanges_per_second = 1000;
    serve(talk);
    net.after(500ms, [&] { server_node.stall(200ms); });
    const results& got = run({.talk = talk, .connections = 2, .stop = 1s});
    EXPECT_EQ(got.completed, 2);
    EXPECT_NEAR(static_cast<double>(got.exchanges), 1000, 5);
    EXPECT_NEAR(to_seconds(got.exchange_time.quantile(0.5)), 0.002, 0.0002);
    EXPECT_NEAR(to_seconds(got.exchange_time.quantile(0.9)), 0.1, 0.015);
}

TEST_F(load_generator, a_connection_that_opens_late_is_timed_from_when_it_was_due) {
    serve(exchanges(100, 100, 1));
    const results& got =
        run({.talk = exchanges(100, 100, 1), .total = 100, .per_second = 1000, .arrivals = arrivals::evenly});
    EXPECT_EQ(got.completed, 100);
    // Each takes three round trips of 2 ms, and one was due every millisecond.
    EXPECT_NEAR(to_seconds(got.exchange_time.quantile(1)), 0.5, 0.05);
}

TEST(size_distribution, has_the_median_and_the_tail_of_its_shape) {
    const auto share_below = [](const size_distribution& sizes, uint64_t bound) {
        random_source random(1);
        int count = 0;
        for (int i = 0; i < 10'000; ++i) {
            count += sizes.draw(random) < bound ? 1 : 0;
        }
        return count / 10'000.0;
    };
    EXPECT_NEAR(share_below({.alpha = 1}, 2000), 0.5, 0.02);
    EXPECT_NEAR(share_below({.alpha = 1}, 10'000), 0.9, 0.01);
    const size_distribution lognormal{.is = size_distribution::shape::lognormal, .sigma = 1};
    EXPECT_NEAR(share_below(lognormal, 10'000), 0.5, 0.02);
    EXPECT_NEAR(share_below(lognormal, 27'183), 0.841, 0.015);
}

TEST_F(load_generator, moves_bulk_both_ways_at_once) {
    const server& listening = serve(both_ways(300'001));
    const results& got = run({.talk = both_ways(300'001), .connections = 3});
    EXPECT_EQ(got.completed, 3);
    EXPECT_EQ(got.bytes_received, 900'003);
    EXPECT_EQ(listening.results().completed, 3);
    EXPECT_EQ(listening.results().bytes_received, 900'003);
}

TEST_F(load_generator, times_each_exchange_and_pauses_between_them) {
    conversation talk = exchanges(100, 200, 20);
    talk.pause = 50ms;
    serve(talk);
    const results& got = run({.talk = talk});
    EXPECT_EQ(got.exchanges, 20);
    EXPECT_NEAR(to_seconds(got.exchange_time.mean()), 0.002, 0.0001);
    EXPECT_NEAR(to_seconds(got.longest_transfer), 19 * 0.052, 0.02);
}

TEST_F(load_generator, churns_at_the_rate_asked_for) {
    serve(exchanges(64, 64, 1));
    const results& got =
        run({.talk = exchanges(64, 64, 1), .connections = 50, .total = 1000, .per_second = 2000});
    EXPECT_EQ(got.completed, 1000);
    EXPECT_NEAR(to_seconds(net.elapsed()), 0.6, 0.02);
}

TEST_F(load_generator, holds_idle_flows_until_it_is_stopped) {
    const server& listening = serve(idle());
    net.after(5s, [&] { EXPECT_EQ(listening.open_count(), 500); });
    EXPECT_EQ(run({.talk = idle(), .connections = 500, .stop = 6s}).completed, 500);
    EXPECT_GT(net.elapsed(), 6s);
}

TEST_F(load_generator, a_storm_is_made_of_one_byte_segments) {
    conversation talk = upload(2000);
    talk.segment_limit = 1;
    serve(talk);
    uint64_t segments = 0;
    wire.forward.watch_sent([&](const emulated::frame& sent) { segments += sent.has_data() ? 1 : 0; });
    EXPECT_EQ(run({.talk = talk}).completed, 1);
    EXPECT_EQ(segments, 2000);
}

TEST_F(load_generator, talks_to_plain_echo_and_discard_services) {
    EXPECT_EQ(run({.talk = exchanges(3000, 3000, 10), .connections = 2}, 7).completed, 2);
    EXPECT_EQ(run({.talk = upload(), .stop = 200ms}, 9).completed, 1);
}

TEST_F(load_generator, notices_one_wrong_byte) {
    serve(download(100'000));
    int countdown = 20;
    wire.backward.filter([&](emulated::frame& sent) {
        if (sent.has_data() && --countdown == 0) {
            sent.payload().back() ^= 1;
            sent.rewrite_tcp();
        }
        return emulated::fate::pass;
    });
    const results& got = run({.talk = download(100'000)});
    EXPECT_EQ(got.corrupted, 1);
    EXPECT_EQ(got.completed, 0);
}

TEST_F(load_generator, notices_a_short_stream_and_a_refusal) {
    const server& listening = serve(upload(1001));
    run({.talk = upload(1000)});
    EXPECT_EQ(listening.results().truncated, 1);
    EXPECT_EQ(run({.talk = upload(1)}, 81).failures(),
              std::vector<std::string>{"1 connection closed as refused"});
}

TEST_F(load_generator, refuses_a_server_without_a_route) {
    EXPECT_THROW(near.connect({.servers = {wire::parse_endpoint("198.19.0.1:80").value()}}), input_error);
}

TEST(load_pattern, does_not_match_when_shifted_or_of_another_stream) {
    const wire::bytes sent = service::pattern(7).take(3000);
    EXPECT_EQ(sent[0], 7);
    EXPECT_TRUE(service::pattern(7).matches(sent));
    EXPECT_FALSE(service::pattern(7).matches(sent.subspan(1448)));
    EXPECT_FALSE(service::pattern(8).matches(sent));
}

}  // namespace
}  // namespace aceline::load
