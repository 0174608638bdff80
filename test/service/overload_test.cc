#include <cstdlib>
#include <map>

#include "tcp/stack.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

// ACELINE_OVERLOAD_SCALE=50 makes these a million SYNs and 100,000 readers.
uint32_t scaled(uint32_t count) {
    const char* scale = std::getenv("ACELINE_OVERLOAD_SCALE");
    return count * (scale != nullptr ? std::stoi(scale) : 1);
}

template <class Rig>
class flooded : public Rig {
protected:
    static constexpr uint32_t half_open_limit = 100;

    flooded() { this->config.limits.half_open = half_open_limit; }

    void survive_flood(std::string_view to, const wire::mac_address& through) {
        const auto [near, far] = this->open(to);
        this->net.run_for(50ms);  // until our own legs have freed the state of their handshakes
        const size_t memory_before = this->box->worker().tcp().memory().bytes_in_use();
        for (uint32_t sent = 0; sent < scaled(20'000); sent += 500) {
            this->forge_syns(at(to), through, 500);
            near.write("tick");
            this->net.run_for(1ms);
            ASSERT_LE(this->count("half_open"), half_open_limit);
        }
        this->net.run_for(50ms);
        EXPECT_EQ(this->server->accepted.size(), 1 + half_open_limit);
        EXPECT_EQ(far.received.size(), 4 * scaled(40));
        EXPECT_EQ(near.leg.report().retransmissions, 0);

        const auto [by_cookie, its_server] = this->open(to);
        EXPECT_EQ(this->count("half_open"), half_open_limit);
        EXPECT_EQ(by_cookie.leg.report().feedback, ecn::mode::accecn);
        EXPECT_EQ(its_server.leg.report().feedback, ecn::mode::accecn);
        this->finish(by_cookie, its_server, 200'000);
        this->net.run_for(200s);
        EXPECT_EQ(this->box->worker().tcp().memory().bytes_in_use(), memory_before);
        this->finish(near, far);
        this->expect_all_released();
    }
};

using proxy_overload = flooded<proxy_rig>;
using inline_overload = flooded<inline_rig>;

TEST_F(proxy_overload, cookies_take_over_from_unanswered_syns) {
    start();
    survive_flood(front, box->port(0).mac());
}

TEST_F(inline_overload, cookies_take_over_from_unanswered_syns) {
    start();
    survive_flood(target, server_node->port().mac());
}

TEST_F(proxy_overload, without_cookies_the_excess_is_dropped) {
    config.limits.syn_cookies = tcp::cookie_use::off;
    start();
    forge_syns(at(front), box->port(0).mac(), 150);
    net.run_for(100ms);
    EXPECT_EQ(count("drop_half_open"), 50);
    expect_all_released(30s);
}

TEST_F(inline_overload, without_cookies_the_excess_is_bridged) {
    config.limits.syn_cookies = tcp::cookie_use::off;
    start();
    forge_syns(at(target), server_node->port().mac(), 100);
    net.run_for(100ms);
    transfer(target);
    EXPECT_EQ(count("bridged_half_open"), 1);
}

TEST_F(proxy_overload, the_flow_limit_refuses_at_once) {
    config.limits.flows = 2;
    start();
    const auto [near, far] = open(front);
    open(front);
    const stream& third = client->connect(at(front));
    ASSERT_TRUE(eventually([&] { return third.closed == close_reason::refused; }, 50ms));
    EXPECT_GT(count("refused_table_full"), 0);
    finish(near, far);
    net.run_for(1s);
    transfer(front);
}

TEST_F(proxy_overload, a_client_that_fills_the_table_gives_way_to_another) {
    config.limits.flows = 32;
    near_settings.net.interfaces[0].addresses.push_back(prefix("198.18.0.3/24"));
    start();
    const auto connects = [&](std::string_view from) {
        const stream& attempt = client->connect(at(front), ip(from));
        net.run_for(100ms);
        return attempt.established && !attempt.closed;
    };
    for (uint32_t i = 0; i < config.limits.flows; ++i) {
        ASSERT_TRUE(connects("198.18.0.2"));
    }
    EXPECT_FALSE(connects("198.18.0.2"));
    forge_syns(at(front), box->port(0).mac(), 20);
    net.run_for(1s);
    EXPECT_EQ(count("displaced"), 0);

    EXPECT_TRUE(connects("198.18.0.3"));
    EXPECT_EQ(count("displaced"), 1);
    EXPECT_EQ(box->flow_count(), config.limits.flows);

    // A place that falls free is kept for those with less.
    server->accepted[20].leg.abort();
    net.run_for(100ms);
    EXPECT_FALSE(connects("198.18.0.2"));
    EXPECT_TRUE(connects("198.18.0.3"));
    EXPECT_EQ(count("displaced"), 1);
}

TEST_F(proxy_overload, the_addresses_of_a_subscriber_are_one_client) {
    config.ports[0].egress.subscribers = {{prefix("198.18.0.2/31"), megabits(10)}};
    for (const char* address : {"198.18.0.3/24", "198.18.0.4/24"}) {
        near_settings.net.interfaces[0].addresses.push_back(prefix(address));
    }
    start();
    std::vector<stream*> opened;
    for (const char* from : {"198.18.0.2", "198.18.0.3", "198.18.0.4", "198.18.0.4"}) {
        opened.push_back(&client->connect(at(front), ip(from)));
    }
    net.run_for(100ms);
    EXPECT_EQ(box->counter("tcp", "clients"), 2);
    for (stream* each : opened) {
        each->leg.abort();
    }
    expect_all_released();
    EXPECT_EQ(box->counter("tcp", "clients"), 0);
}

TEST_F(proxy_overload, readers_that_never_read_hold_bounded_memory_and_harm_nobody) {
    const uint32_t readers = scaled(2000);
    constexpr uint16_t ports_each = 20'000;
    constexpr uint16_t first_healthy_port = 50'000;
    config.limits.flows = near_settings.limits.flows = readers + 10;
    config.limits.buffers = 4000;
    config.net.interfaces[1].addresses.push_back(prefix("198.18.1.5/24"));
    pool().sources = {ip("198.18.1.1"), ip("198.18.1.5")};
    config.services.listeners.push_back({"bulk", at("198.18.0.1:19"), {}, pool()});
    std::get<proxy_settings>(config.services.listeners[1].action).servers = {at("198.18.1.2:19")};
    pipeline::settings far_end = emulated::host_settings({{"198.18.1.2/24"}});
    far_end.limits.flows = readers + 10;
    far_end.services.listeners = {{"source", at("198.18.1.2:19"), {}, terminate_kind::source}};
    const auto address_of = [](uint32_t reader) {
        return "198.18.0." + std::to_string(10 + reader / ports_each);
    };
    for (uint32_t reader = 0; reader < readers; reader += ports_each) {
        near_settings.net.interfaces[0].addresses.push_back(prefix(address_of(reader) + "/24"));
    }
    build(far_end, {});
    client->next_port = first_healthy_port;
    const auto [near, far] = open(front);

    stop_reading(first_healthy_port);
    std::vector<stream*> stuck;
    uint64_t most_held = 0;
    for (uint32_t reader = 0; reader < readers; ++reader) {
        client->next_port = static_cast<uint16_t>(1024 + reader % ports_each);
        stuck.push_back(&client->connect(at("198.18.0.1:19"), ip(address_of(reader))));
        if (reader % 20 == 0) {
            net.run_for(10ms);
            most_held = std::max(most_held, box->counter("tcp", "buffers_held"));
        }
    }
    EXPECT_GT(most_held, config.limits.buffers / 2);
    EXPECT_LE(most_held, config.limits.buffers * 11 / 10);
    RecordProperty("readers_refused", std::to_string(count("refused_no_memory")));
    RecordProperty("readers_reset", std::to_string(box->counter("tcp", "reclaimed")));
    const instant began = net.now();
    finish(near, far, 500'000);
    EXPECT_LT(net.now() - began, 5s);

    net.run_for(60s);
    client->next_port = first_healthy_port + 1;
    transfer(front);
    for (stream* reader : stuck) {
        EXPECT_FALSE(reader->ended);
        reader->leg.abort();
    }
    expect_all_released(300s);
}

// Address and port have the same bits, which cancel in an XOR of the fields and in the symmetric RSS hash.
TEST_F(proxy_overload, flows_chosen_to_collide_share_no_long_chain) {
    constexpr uint16_t flows = 4000;
    config.limits.flows = config.limits.half_open = flows + 10;
    start();
    const auto [near, far] = open(front);
    const tcp::stack& stack = box->worker().tcp();
    std::vector<wire::flow_key> keys;
    for (uint16_t port = 1024; port < 1024 + flows; ++port) {
        const std::array<uint8_t, 4> source{198, 19, static_cast<uint8_t>(port >> 8),
                                            static_cast<uint8_t>(port)};
        const wire::ip_address from = wire::ip_address::load_v4(source.data());
        lan->forward.inject(
            emulated::make_tcp_frame({{box->port(0).mac(), {{2, 9}}}, {from, at(front).address}},
                                     {port, at(front).port, {}, {}, wire::tcp_flag::syn, 1000}));
        keys.push_back({at(front).address, from, at(front).port, port, wire::zone_id::of(0, {})});
        net.run_for(10us);
    }
    net.run_for(50ms);
    std::map<const tcp::table_entry*, int> chains;
    for (const wire::flow_key& key : keys) {
        ASSERT_NE(stack.table().find(key, stack.hash_of(key)), nullptr);
        EXPECT_LE(++chains[stack.table().first_in_bucket(stack.hash_of(key))], 8);
    }
    EXPECT_EQ(near.leg.report().retransmissions, 0);
    finish(near, far);
    expect_all_released(300s);
}

TEST_F(proxy_overload, a_neighbour_scan_does_not_delay_a_flow) {
    config.net.max_neighbours = 16;
    start();
    const auto [near, far] = open(front);
    for (uint8_t host = 10; host < 250; ++host) {
        for (emulated::channel* link : {&lan->forward, &wan->backward}) {
            const uint8_t subnet = link == &lan->forward ? 0 : 1;
            link->inject(std::vector<uint8_t>{
                0xff, 0xff, 0xff,   0xff, 0xff, 0xff, 2, 8, 8, 8, 8,   host, 8,      6,
                0,    1,    8,      0,    6,    4,    0, 1, 2, 8, 8,   8,    8,      host,
                198,  18,   subnet, host, 0,    0,    0, 0, 0, 0, 198, 18,   subnet, 1});
        }
    }
    const uint64_t asked = box->counter("net", "solicitations_sent");
    finish(near, far);
    transfer(front);
    EXPECT_EQ(box->counter("net", "neighbours"), 16);
    EXPECT_EQ(box->counter("net", "solicitations_sent"), asked);
}

}  // namespace
}  // namespace aceline::service::test
