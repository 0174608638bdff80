#include "tcp/stack.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

using proxy = proxy_rig;

TEST_F(proxy, carries_ipv6_to_ipv4_and_back) {
    config.services.listeners.push_back({"six", at("[::]:80"), {}, pool()});
    pool().servers = {at("[2001:db8:1::2]:80")};
    start();
    transfer(front, 300'000);
    transfer("[2001:db8::1]:80", 300'000);
    expect_all_released();
    EXPECT_EQ(count("flows_finished"), 2);
}

TEST_F(proxy, an_idle_flow_fits_its_budget) {
    start();
    const auto [near, far] = open(front);
    near.write("ping");
    far.write("pong");
    net.run_for(1s);
    EXPECT_LE(box->worker().tcp().memory().bytes_in_use(), 1536);
}

TEST_F(proxy, a_refusal_stays_a_refusal) {
    start();
    server->listening.clear();
    const stream& near = client->connect(at(front));
    const stream& stray = client->connect(at("198.18.0.1:81"));
    ASSERT_TRUE(eventually([&] { return near.closed && stray.closed; }));
    EXPECT_EQ(near.closed, close_reason::refused);
    EXPECT_EQ(stray.closed, close_reason::refused);
    expect_all_released();
}

TEST_F(proxy, early_accept_saves_the_round_trip_and_reports_failure_with_a_reset) {
    pool().accept_early = true;
    start();
    transfer(front);
    server->listening.clear();
    const instant began = net.now();
    const stream& near = client->connect(at(front));
    ASSERT_TRUE(eventually([&] { return near.established; }));
    EXPECT_LT(net.now() - began, 11ms);
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::reset; }));
    expect_all_released();
}

TEST_F(proxy, a_reset_crosses_as_a_reset_either_way) {
    start();
    for (const bool by_client : {true, false}) {
        const auto [near, far] = open(front);
        (by_client ? near : far).leg.abort();
        const stream& other = by_client ? far : near;
        ASSERT_TRUE(eventually([&] { return other.closed == close_reason::reset; }));
        EXPECT_FALSE(other.ended);
    }
    expect_all_released();
}

TEST_F(proxy, the_open_direction_of_a_half_closed_flow_stays_open_and_complete) {
    start();
    stream& near = open(front).first;
    stream& far = server->accepted[0];
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return far.ended; }));
    const std::string part = random_text(200'000);
    for (int i = 0; i < 4; ++i) {
        net.run_for(50s);
        far.write(part);
    }
    far.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::finished; }));
    EXPECT_TRUE(near.received == part + part + part + part);
    expect_all_released();
}

TEST_F(proxy, a_slow_client_gets_every_byte_sent_before_a_fin_and_a_reset) {
    start();
    stream& near = open(front).first;
    stream& far = server->accepted[0];
    lan->backward.change([](auto& link) { link.rate = {100'000}, link.queue = emulated::fifo_queue(10s); });
    const std::string text = random_text(50'000);
    far.write(text);
    far.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return far.leg.state() == tcp::state::fin_wait_2; }));
    ASSERT_LT(near.received.size(), text.size() / 2);
    far.leg.abort();
    ASSERT_TRUE(eventually([&] { return near.ended; }, 60s));
    EXPECT_TRUE(near.received == text);
    expect_all_released();
}

TEST_F(proxy, clients_that_half_close_and_vanish_are_timed_out) {
    config.limits.flows = 4096;
    start();
    server->profile.timeouts.half_closed = 0s;
    for (int i = 0; i < 2000; ++i) {
        client->connect(at(front)).leg.shutdown();
    }
    net.run_for(10s);
    ASSERT_EQ(box->flow_count(), 2000);
    lan->change([](auto& link) { link.down = true; });
    net.run_for(60s);
    expect_all_released(0s);
    EXPECT_EQ(std::ranges::count(server->accepted, close_reason::reset, &stream::closed), 2000);
}

TEST_F(proxy, a_quiet_flow_lives_for_hours_and_one_whose_server_has_gone_is_reset) {
    start();
    const auto [quiet, quiet_far] = open(front);
    const auto [bereft, gone] = open(front);
    wan->backward.filter([port = gone.leg.key().remote_port](const frame& sent) {
        return sent.tcp && sent.tcp->destination_port == port ? fate::drop : fate::pass;
    });
    net.run_for(3h);
    EXPECT_EQ(bereft.closed, close_reason::reset);
    EXPECT_FALSE(bereft.ended);
    finish(quiet, quiet_far);
}

TEST_F(proxy, a_reader_that_pauses_closes_the_far_window_and_resumes_without_a_window_update) {
    start();
    for (const bool client_pauses : {true, false}) {
        emulated::channel& from_reader = client_pauses ? lan->forward : wan->backward;
        from_reader.filter([](frame& sent) {
            if (sent.tcp) {
                sent.tcp->window = 0;
                sent.rewrite_tcp();
            }
            return fate::pass;
        });
        const auto [near, far] = open(front);
        stream& reader = client_pauses ? near : far;
        stream& writer = client_pauses ? far : near;
        const std::string text = random_text(2'000'000);
        writer.write(text);
        net.run_for(1s);
        const uint64_t answers = from_reader.count(emulated::link_counter::frames_in);
        net.run_for(60s);
        EXPECT_LT(from_reader.count(emulated::link_counter::frames_in) - answers, 15);
        EXPECT_LT(writer.leg.report().bytes_acknowledged, 300'000);
        from_reader.clear_callbacks();
        ASSERT_TRUE(eventually([&] { return reader.received.size() == text.size(); }, 130s));
        EXPECT_TRUE(reader.received == text);
    }
}

// Whenever a link fails, and for however long, an end sees the whole stream or no clean end.
TEST_F(proxy, a_short_stream_never_ends_cleanly) {
    start();
    const std::string text = random_text(150'000);
    random_source random(4);
    int complete = 0;
    for (int round = 0; round < 24; ++round) {
        const auto [near, far] = open(front);
        far.write(text);
        far.leg.shutdown();
        net.run_for(duration{random.below(duration{60ms}.count())});
        emulated::link& cut = round % 2 == 0 ? *lan : *wan;
        if (round % 3 == 2) {
            far.leg.abort();
        } else {
            cut.change([](auto& link) { link.down = true; });
            net.run_for(round % 3 == 0 ? 3s : 400s);
            cut.change([](auto& link) { link.down = false; });
        }
        const stream& reader = near;
        ASSERT_TRUE(eventually([&] { return reader.ended || reader.closed; }, 300s)) << round;
        EXPECT_TRUE(reader.ended ? reader.received == text : text.starts_with(reader.received)) << round;
        complete += reader.ended ? 1 : 0;
        near.leg.abort();
        far.leg.abort();
    }
    EXPECT_GE(complete, 8);
    EXPECT_LT(complete, 24);
    expect_all_released(300s);
}

TEST_F(proxy, both_legs_stay_on_one_worker) {
    start({.workers = 3});
    for (int i = 0; i < 30; ++i) {
        open(front);
    }
    for (unsigned worker = 0; worker < 3; ++worker) {
        std::vector<flow_report> flows;
        for (uint64_t cursor = 0; (cursor = box->worker(worker).list_flows(cursor, 4, flows)) != 0;) {
        }
        EXPECT_FALSE(flows.empty());
        EXPECT_EQ(flows.size(), box->worker(worker).flow_count());
        for (const flow_report& each : flows) {
            EXPECT_TRUE(box->worker(worker).place().owns(each.server->key));
        }
    }
}

TEST_F(proxy, every_worker_holds_its_first_syn_and_follows_the_gateway) {
    config.net.interfaces[1].gateways = {ip("198.18.1.2")};
    pool().servers = {at("198.19.0.2:80")};
    pipeline::settings router = emulated::host_settings({{"198.18.1.2/24", "198.19.0.2/32"}});
    router.net.announce = false;
    build(router, {.workers = 3, .rss = emulated::steering::last_queue});
    for (int i = 0; i < 12; ++i) {
        client->connect(at(front));
    }
    net.run_for(100ms);
    ASSERT_EQ(std::ranges::count(server->accepted, true, &stream::established), 12);

    static constexpr wire::mac_address moved{{2, 7, 7, 7, 7, 7}};
    std::vector<uint8_t> announcement{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2, 7, 7, 7, 7,   7,  8, 6,
                                      0,    1,    8,    0,    6,    4,    0, 1, 2, 7, 7,   7,  7, 7,
                                      198,  18,   1,    2,    0,    0,    0, 0, 0, 0, 198, 18, 1, 2};
    wan->backward.inject(announcement);
    net.run_for(10ms);
    std::map<uint16_t, bool> followed;
    wan->forward.watch_sent([&](const frame& sent) {
        if (sent.tcp) {
            followed[sent.tcp->source_port] = sent.ethernet.destination == moved;
        }
    });
    for (stream& far : server->accepted) {
        far.write("hello");
    }
    net.run_for(300ms);
    EXPECT_EQ(std::ranges::count_if(followed, [](const auto& each) { return each.second; }), 12);
}

TEST_F(proxy, a_reload_leaves_flows_as_they_began_and_a_drain_refuses_new_ones) {
    start();
    server->listening = {80, 81};
    const auto [old_near, old_far] = open(front);
    pool().servers = {at("198.18.1.2:81")};
    web().client.ecn.feedback = ecn::mode::off;
    box->reconfigure(config);
    const auto [near, far] = open(front);
    EXPECT_EQ(far.leg.key().local_port, 81);
    EXPECT_EQ(near.leg.report().feedback, ecn::mode::off);

    pool().retries = 0;
    box->reconfigure(config);
    box->worker().drain();
    const stream& late = client->connect(at(front));
    finish(old_near, old_far);
    finish(near, far);
    EXPECT_EQ(late.closed, close_reason::refused);
    EXPECT_GT(count("refused_draining"), 0);
    expect_all_released();
}

TEST_F(proxy, shutting_down_resets_both_ends_and_reports_the_flow) {
    struct log final : flow_observer {
        void on_flow_closed(const flow_report& flow) override { flows.push_back(flow); }
        std::vector<flow_report> flows;
    } closed;
    start();
    box->worker().observe_flows(&closed);
    const auto [near, far] = open(front);
    near.write("hello");
    net.run_for(1s);
    box->worker().begin_shutdown();
    box->wake();
    expect_all_released();
    EXPECT_EQ(near.closed, close_reason::reset);
    EXPECT_EQ(far.closed, close_reason::reset);
    ASSERT_EQ(closed.flows.size(), 1);
    EXPECT_EQ(closed.flows[0].service, "web");
    EXPECT_EQ(closed.flows[0].close_reason, "aborted");
    EXPECT_EQ(closed.flows[0].server->bytes_acknowledged, 5);
}

}  // namespace
}  // namespace aceline::service::test
