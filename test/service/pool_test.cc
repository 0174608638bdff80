#include <set>

#include "service/proxy_header.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

using namespace std::string_literals;

// Three servers, which are ports 80 to 82 of one machine.
class server_pools : public proxy_rig {
protected:
    server_pools() { pool().servers = {at("198.18.1.2:80"), at("198.18.1.2:81"), at("198.18.1.2:82")}; }
    void start(emulated::node_options options = {}) {
        proxy_rig::start(std::move(options));
        server->listening = {80, 81, 82};
    }
    uint16_t next_server() { return open(front).second.leg.key().local_port; }
    std::map<uint16_t, int> spread_of(int flows) {
        std::map<uint16_t, int> spread;
        while (flows-- > 0) {
            ++spread[next_server()];
        }
        return spread;
    }
    bool is_up(size_t index, size_t worker = 0) { return box->worker(worker).report().servers.at(index).up; }
};

TEST_F(server_pools, round_robin_takes_turns) {
    start();
    for (const int port : {80, 81, 82, 80}) {
        EXPECT_EQ(next_server(), port);
    }
}

TEST_F(server_pools, least_connections_counts_the_flows_of_all_workers) {
    pool().balance = balance::least_connections;
    start({.workers = 3});
    EXPECT_EQ(spread_of(9), (std::map<uint16_t, int>{{80, 3}, {81, 3}, {82, 3}}));
    for (stream& far : server->accepted) {
        if (far.leg.key().local_port == 81) {
            far.leg.abort();
        }
    }
    net.run_for(1s);
    EXPECT_EQ(spread_of(3), (std::map<uint16_t, int>{{81, 3}}));
}

TEST_F(server_pools, source_hash_moves_only_the_clients_of_a_server_that_leaves) {
    pool().balance = balance::source_hash;
    for (int host = 10; host < 40; ++host) {
        near_settings.net.interfaces[0].addresses.push_back(
            prefix("198.18.0." + std::to_string(host) + "/24"));
    }
    start({.workers = 2});
    const auto servers_by_client = [&] {
        std::vector<uint16_t> ports;
        for (int host = 10; host < 40; ++host) {
            client->connect(at(front), ip("198.18.0." + std::to_string(host)));
            net.run_for(100ms);
            ports.push_back(server->accepted.back().leg.key().local_port);
        }
        return ports;
    };
    const std::vector<uint16_t> before = servers_by_client();
    EXPECT_EQ(std::set(before.begin(), before.end()).size(), 3);
    EXPECT_EQ(servers_by_client(), before);
    pool().servers.erase(pool().servers.begin());
    box->reconfigure(config);
    const std::vector<uint16_t> after = servers_by_client();
    for (size_t i = 0; i < before.size(); ++i) {
        EXPECT_TRUE(before[i] == 80 ? after[i] != 80 : after[i] == before[i]);
    }
}

TEST_F(server_pools, every_way_to_balance_follows_the_weights) {
    pool().servers[0].weight = 3;
    pool().servers[2].weight = 0;
    for (int host = 10; host < 210; ++host) {
        near_settings.net.interfaces[0].addresses.push_back(
            prefix("198.18.0." + std::to_string(host) + "/24"));
    }
    start();
    for (const balance method : {balance::round_robin, balance::least_connections}) {
        pool().balance = method;
        box->reconfigure(config);
        EXPECT_EQ(spread_of(12), (std::map<uint16_t, int>{{80, 9}, {81, 3}}));
    }
    pool().balance = balance::source_hash;
    box->reconfigure(config);
    for (int host = 10; host < 210; ++host) {
        client->connect(at(front), ip("198.18.0." + std::to_string(host)));
    }
    net.run_for(1s);
    const std::vector<server_report> servers = box->worker().report().servers;
    EXPECT_NEAR(static_cast<double>(servers[0].connections - 18), 150, 20);
    EXPECT_EQ(servers[0].connections + servers[1].connections, 224);
}

TEST_F(server_pools, a_backup_serves_only_when_no_other_server_can) {
    pool().servers[0].backup = true;
    pool().health = health_check{};
    start();
    EXPECT_EQ(spread_of(4), (std::map<uint16_t, int>{{81, 2}, {82, 2}}));
    server->listening = {80};
    EXPECT_EQ(next_server(), 80) << "after both others have refused";
    net.run_for(10s);
    const uint64_t retries = count("dial_retries");
    EXPECT_EQ(next_server(), 80);
    EXPECT_EQ(count("dial_retries"), retries);
    server->listening = {80, 82};
    net.run_for(10s);
    EXPECT_EQ(spread_of(4), (std::map<uint16_t, int>{{82, 4}}));
}

TEST_F(server_pools, a_client_is_passed_on_from_a_refusing_and_a_silent_server) {
    start();
    server->listening = {82};
    server->silent = {81};
    const instant began = net.now();
    EXPECT_EQ(next_server(), 82);
    EXPECT_NEAR(to_seconds(net.now() - began), 3.0, 0.2);
    EXPECT_EQ(count("dial_retries"), 2);
    EXPECT_EQ(box->worker().report().servers[1].failures, 1);
}

TEST_F(server_pools, retries_are_limited) {
    pool().retries = 1;
    start();
    server->listening = {82};
    client->profile.ecn.feedback = ecn::mode::off;  // so that it does not try again without ECN
    const stream& near = client->connect(at(front));
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::refused; }));
    EXPECT_EQ(count("dial_failures"), 2);
    expect_all_released();
}

TEST_F(server_pools, what_an_early_client_sent_reaches_the_server_that_answers) {
    pool().accept_early = true;
    pool().proxy_protocol = proxy_protocol::v1;
    start();
    server->listening = {81};
    server->silent = {80};
    for (const size_t size : {100, 300'000}) {
        const std::string text = random_text(size);
        stream& near = client->connect(at(front));
        near.write(text);
        near.leg.shutdown();
        net.run_for(5s);
        const stream& far = server->accepted.back();
        EXPECT_TRUE(far.ended);
        EXPECT_TRUE(far.received == "PROXY TCP4 198.18.0.2 198.18.0.1 " +
                                        std::to_string(near.leg.key().local_port) + " 80\r\n" + text);
    }
    EXPECT_EQ(count("dial_retries"), 3);
}

TEST_F(server_pools, health_checks_take_a_server_out_for_every_worker_and_bring_it_back) {
    pool().health = health_check{};
    pool().retries = 0;
    start({.workers = 3});
    server->listening = {80};
    server->silent = {82};
    net.run_for(4s);
    EXPECT_TRUE(is_up(1));  // two failures are not three
    net.run_for(3s);
    EXPECT_FALSE(is_up(1, 1) || is_up(2, 2));
    EXPECT_EQ(spread_of(9), (std::map<uint16_t, int>{{80, 9}}));

    pool().attempt_timeout = 1s;
    box->reconfigure(config);
    EXPECT_FALSE(is_up(1, 1));
    server->listening = {80, 81};
    net.run_for(5s);
    EXPECT_TRUE(is_up(1, 2));
    pool().health.reset();
    box->reconfigure(config);
    EXPECT_TRUE(is_up(2));
}

TEST_F(server_pools, with_every_server_down_clients_are_refused_at_once_and_other_services_go_on) {
    pool().health = health_check{};
    config.services.listeners.push_back(
        {"other", at("198.18.0.1:90"), {}, proxy_settings{.servers = {at("198.18.1.2:90")}}});
    start();
    server->listening = {90};
    server->silent = {80, 81, 82};
    net.run_for(10s);
    const stream& near = client->connect(at(front));
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::refused; }, 50ms));
    EXPECT_GT(count("refused_no_server"), 0);
    EXPECT_EQ(count("flows_opened"), 0);
    transfer("198.18.0.1:90");
}

TEST_F(server_pools, a_server_without_a_route_or_source_is_passed_over) {
    pool().servers = {at("198.19.9.9:80"), at("[2001:db8:1::2]:81"), at("198.18.1.2:82")};
    pool().sources = {ip("198.18.1.1")};
    start();
    EXPECT_EQ(next_server(), 82);
    EXPECT_EQ(count("dial_no_route"), 2);
}

TEST_F(server_pools, two_source_addresses_carry_more_flows_than_one_has_ports) {
    constexpr uint32_t flows = 70'000;
    config.limits.flows = config.limits.half_open = flows;
    config.net.interfaces[1].addresses.push_back(prefix("198.18.1.5/24"));
    pool().servers.resize(1);
    pool().sources = {ip("198.18.1.1"), ip("198.18.1.5")};
    start();
    server->silent = {80};
    net.run_for(20ms);
    while (count("flows_opened") < flows) {
        forge_syns(at(front), box->port(0).mac(), 200);
        net.run_for(1ms);
    }
    EXPECT_EQ(count("dial_no_port"), 0);
    EXPECT_EQ(box->worker().report().servers[0].active, flows);
}

TEST(proxy_protocol, headers_are_as_specified) {
    const auto text_of = [](proxy_protocol version, const wire::flow_key& key) {
        const proxy_header header(version, key);
        return std::string(header.bytes().begin(), header.bytes().end());
    };
    const wire::flow_key four{ip("198.18.0.1"), ip("198.18.0.2"), 80, 0x4142};
    const wire::flow_key six{ip("2001:db8::1"), ip("2001:db8:ffff:ffff:ffff:ffff:ffff:ffff"), 443, 65535};
    EXPECT_EQ(text_of(proxy_protocol::v1, six),
              "PROXY TCP6 2001:db8:ffff:ffff:ffff:ffff:ffff:ffff 2001:db8::1 65535 443\r\n");
    EXPECT_EQ(text_of(proxy_protocol::v2, four),
              "\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc6\x12\0\2\xc6\x12\0\1AB\0P"s);
    EXPECT_EQ(text_of(proxy_protocol::v2, six).size(), 16 + 36);
}

}  // namespace
}  // namespace aceline::service::test
