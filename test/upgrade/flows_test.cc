// Each kind of flow, and each stage of one, across an upgrade. test/paths does it at random moments.
#include "service/pattern.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

fate lose_frame(frame& /*sent*/) {
    return fate::drop;
}

// Every running total of the node, by name.
std::map<std::string, uint64_t> totals_of(emulated::node& box) {
    std::map<std::string, uint64_t> totals;
    const auto add = [&](const std::string& where, const std::vector<counter_sample>& samples) {
        for (const counter_sample& sample : samples) {
            totals[where + std::string(sample.group) + "." + std::string(sample.name)] +=
                sample.gauge ? 0 : sample.value;
        }
    };
    for (unsigned worker = 0; worker < box.worker_count(); ++worker) {
        const pipeline::worker_report report = box.worker(worker).report();
        add("", report.counters);
        for (size_t port = 0; port < report.ports.size(); ++port) {
            const std::string name = box.settings().ports[port].name;
            add(name, report.ports[port].counters);
            add(name, report.ports[port].egress.counters);
            totals[name + "delays"] += report.ports[port].egress.delay().count();
            totals[name + "delay sum"] += report.ports[port].egress.delay().sum().count();
        }
        for (const server_report& server : report.servers) {
            totals["connections"] += server.connections;
            totals["active"] += server.active;
        }
    }
    return totals;
}

class upgraded_proxy : public proxy_rig {
protected:
    std::vector<std::pair<stream&, stream&>> open_many(size_t count) {
        std::vector<std::pair<stream&, stream&>> flows;
        while (flows.size() < count) {
            flows.push_back(open(front));
        }
        return flows;
    }
};

TEST_F(upgraded_proxy, flows_follow_any_change_in_the_number_of_workers) {
    start({.workers = 2});
    const auto flows = open_many(24);
    for (const unsigned workers : {3, 3, 1, 4, 2}) {
        for (const auto& [near, far] : flows) {
            near.write("up" + std::to_string(workers));
            far.write("down" + std::to_string(workers));
        }
        net.run_for(7ms);
        EXPECT_EQ(box->upgrade({.workers = workers, .pause = 20ms}).kept, flows.size());
        net.run_for(50ms);
        transfer(front, 100);
        net.run_for(50ms);
    }
    for (const auto& [near, far] : flows) {
        EXPECT_EQ(far.received, "up3up3up1up4up2");
        EXPECT_EQ(near.received, "down3down3down1down4down2");
        finish(near, far, 3000);
    }
    EXPECT_GT(box->counter("pipeline", "handed_over"), 0);
    EXPECT_EQ(box->counter("tcp", "resets_sent"), 0);
    EXPECT_EQ(box->counter("tcp", "retransmissions"), 0);
    expect_all_released();
}

TEST_F(upgraded_proxy, keeps_every_total_and_what_each_flow_has_counted) {
    config.ports[0].egress.rate = megabits(20);
    start({.workers = 3});
    lan->forward.filter([](frame& sent) {
        if (sent.has_data()) {
            sent.set_ecn(wire::ecn_codepoint::ce);
        }
        return fate::pass;
    });
    for (const auto& [near, far] : open_many(6)) {
        near.write(random_text(3000));
        far.write(random_text(20'000));
    }
    transfer(front);
    net.run_for(1s);
    const auto counted_by_flows = [&] {
        std::map<uint16_t, std::tuple<uint64_t, uint64_t, uint64_t, duration, duration>> all;
        for (const flow_report& flow : box->flows()) {
            EXPECT_EQ(flow.client.received.ce_bytes, 3000);
            all[flow.client.key.remote_port] = {flow.client.bytes_acknowledged,
                                                flow.client.reported.ect0_bytes,
                                                flow.server->received.ect0_bytes, flow.client.rtt, flow.age};
        }
        return all;
    };
    const auto totals = totals_of(*box);
    const auto flows = counted_by_flows();
    const uint64_t time_waits = box->counter("tcp", "time_wait");
    ASSERT_GT(time_waits, 0);
    ASSERT_GT(totals.at("port0delays"), 0);
    for (const unsigned workers : {2, 4}) {
        box->upgrade({.workers = workers});
        EXPECT_EQ(totals_of(*box), totals);
        EXPECT_EQ(counted_by_flows(), flows);
        EXPECT_EQ(box->counter("tcp", "time_wait"), time_waits);
    }
    net.run_for(60s);
    EXPECT_EQ(box->counter("tcp", "time_wait"), 0);
}

TEST_F(upgraded_proxy, a_flow_outlives_its_service_with_the_profile_that_it_began_with) {
    web().client.cc.congestion = cc::algorithm::named("prague").value();
    start();
    const auto [near, far] = open(front);
    config.services.listeners = {{"other", at("198.18.0.1:7"), {}, terminate_kind::echo}};
    for (int round = 0; round < 2; ++round) {
        box->upgrade({.settings = config});
        EXPECT_EQ(box->flows().at(0).service, "web");
        EXPECT_EQ(box->flows().at(0).client.congestion, "prague");
    }
    stream& late = client->connect(at(front));
    finish(near, far);
    EXPECT_EQ(late.closed, close_reason::refused);
}

TEST_F(upgraded_proxy, a_retry_still_has_the_clients_early_data) {
    pool().servers = {at("198.18.1.2:81"), at("198.18.1.2:80")};
    pool().accept_early = true;
    start();
    server->silent = {81};
    stream& near = client->connect(at(front));
    near.write("early");
    near.leg.shutdown();
    net.run_for(500ms);
    ASSERT_TRUE(server->accepted.empty());
    box->upgrade({.workers = 2});
    ASSERT_TRUE(eventually([&] { return !server->accepted.empty() && server->accepted[0].ended; }, 4s));
    EXPECT_EQ(server->accepted[0].received, "early");
}

TEST_F(upgraded_proxy, a_server_that_is_down_stays_down) {
    pool().servers = {at("198.18.1.2:81"), at("198.18.1.2:80")};
    pool().health = health_check{};
    start();
    ASSERT_TRUE(eventually([&] { return !box->worker().report().servers[0].up; }));
    box->upgrade({.workers = 2});
    EXPECT_FALSE(box->worker(1).report().servers[0].up);
    EXPECT_TRUE(box->worker(1).report().servers[1].up);
}

TEST_F(upgraded_proxy, any_worker_redeems_a_cookie_from_before) {
    config.limits.syn_cookies = tcp::cookie_use::always;
    start({.workers = 2});
    transfer(front, 100);
    std::vector<stream*> clients(8);
    std::ranges::generate(clients, [&] { return &client->connect(at(front)); });
    ASSERT_TRUE(eventually([&] { return clients.back()->established; }));
    box->upgrade({.workers = 3});
    net.run_for(100ms);
    EXPECT_EQ(box->flow_count(), clients.size());
}

TEST_F(upgraded_proxy, segments_shrink_to_a_lower_mtu) {
    start();
    const auto [near, far] = open(front);
    lan->backward.filter(lose_frame);
    far.write(random_text(50'000));
    net.run_for(50ms);
    config.ports[0].mtu = 1000;
    box->upgrade({.settings = config});
    lan->backward.clear_callbacks();
    lan->backward.filter([](frame& sent) {
        EXPECT_LE(sent.ip_length(), 1000);
        return fate::pass;
    });
    ASSERT_TRUE(eventually([&, &reader = near] { return reader.received == random_text(50'000); }));
}

TEST_F(upgraded_proxy, a_flow_on_a_port_that_has_gone_is_counted_as_lost) {
    start();
    open(front);
    config.ports[1].name = "another";
    const restored_flows outcome = box->upgrade({.settings = config});
    EXPECT_EQ(outcome.kept, 0);
    EXPECT_EQ(outcome.lost, 1);
    expect_all_released();
}

TEST_F(upgraded_proxy, too_few_buffers_fail_the_restore) {
    start({.buffers = 255});
    const auto [near, far] = open(front);
    lan->backward.filter(lose_frame);
    far.write(random_text(40'000));
    net.run_for(100ms);
    const std::vector<uint8_t> snapshot = box->freeze();
    box->restart();
    std::vector<packet::buffer> taken(250);
    std::ranges::generate(taken, [&] { return box->pool().allocate(); });
    EXPECT_THROW(box->restore(snapshot), std::runtime_error);
    taken.clear();
    EXPECT_EQ(box->restore(snapshot).kept, 1);
}

class upgraded_terminate : public proxy_rig {
protected:
    stream& connect_to(terminate_kind kind) {
        web().action = kind;
        start();
        return client->connect(at(front));
    }
    // Upgrades every few milliseconds until `done` holds.
    bool upgrade_until(const std::function<bool()>& done) {
        for (unsigned round = 0; round < 400 && !net.run_until(done, 7ms); ++round) {
            box->upgrade({.workers = 1 + round % 2, .pause = 1ms});
        }
        return done();
    }
    static bool is_pattern(std::string_view text) {
        return pattern().matches({reinterpret_cast<const uint8_t*>(text.data()), text.size()});
    }
};

TEST_F(upgraded_terminate, echo) {
    stream& near = connect_to(terminate_kind::echo);
    near.write(random_text(300'000));
    near.leg.shutdown();
    ASSERT_TRUE(upgrade_until([&] { return near.closed == close_reason::finished; }));
    EXPECT_TRUE(near.received == random_text(300'000));
    expect_all_released();
}

TEST_F(upgraded_terminate, source_still_holds_no_buffers) {
    stream& near = connect_to(terminate_kind::source);
    ASSERT_TRUE(upgrade_until([&] { return near.received.size() > 300'000; }));
    EXPECT_TRUE(is_pattern(near.received));
    const uint64_t held = box->counter("tcp", "buffers_held");
    box->upgrade();
    EXPECT_GT(box->flows().at(0).client.unsent, 100'000);
    EXPECT_EQ(box->counter("tcp", "buffers_held"), held);
}

TEST_F(upgraded_terminate, http_within_a_request_and_within_a_response) {
    stream& near = connect_to(terminate_kind::http);
    near.write("GET /400000 HTTP/1.1\r\n\r\nGET /11 HTTP/1.1\r\n\r\nGET /1");
    ASSERT_TRUE(upgrade_until([&] { return near.received.size() > 100'000; }));
    near.write("2 HTTP/1.0\r\n\r\n");
    ASSERT_TRUE(upgrade_until([&] { return near.ended; }));
    std::string_view rest = near.received;
    for (const size_t length : {400'000, 11, 12}) {
        EXPECT_TRUE(rest.starts_with("HTTP/1.1 200 OK\r\nContent-Length: " + std::to_string(length)));
        rest.remove_prefix(rest.find("\r\n\r\n") + 4);
        EXPECT_TRUE(is_pattern(rest.substr(0, length)));
        rest = rest.substr(length);
    }
    EXPECT_EQ(rest, "");
}

using upgraded_inline = inline_rig;

TEST_F(upgraded_inline, flows_stay_split_when_the_rules_no_longer_cover_them) {
    start({.workers = 2, .rss = emulated::steering::other_hash});
    const auto [near, far] = open(target);
    mode().intercept = {{.ports = {{443, 443}}}};
    std::swap(mode().sides[0], mode().sides[1]);
    EXPECT_EQ(box->upgrade({.workers = 3, .settings = config}).kept, 1);
    finish(near, far);
    EXPECT_EQ(count("orphans_probed"), 0);
    EXPECT_EQ(count("split"), 1);
    expect_all_released();
}

TEST_F(upgraded_inline, a_crash_afterwards_still_resets_both_ends) {
    start({.workers = 2});
    const auto [near, far] = open(target);
    box->upgrade({.workers = 3});
    box->restart();
    net.run_for(3s);
    EXPECT_EQ(near.closed, close_reason::reset);
    EXPECT_EQ(far.closed, close_reason::reset);
}

TEST_F(upgraded_inline, orphans_are_still_reset) {
    start();
    const auto [near, far] = open(target);
    lan->backward.filter(lose_frame);
    wan->forward.filter(lose_frame);
    box->restart();
    net.run_for(100ms);
    box->upgrade({.workers = 2});
    EXPECT_EQ(count("orphans"), 1);
    lan->backward.clear_callbacks();
    wan->forward.clear_callbacks();
    net.run_for(3s);
    EXPECT_EQ(near.closed, close_reason::reset);
    EXPECT_EQ(far.closed, close_reason::reset);
}

}  // namespace
}  // namespace aceline::service::test
