#include <set>

#include "service/intercept.h"
#include "service/split_record.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

std::vector<uint8_t> copy_of(const frame& seen) {
    return {seen.bytes().begin(), seen.bytes().end()};
}

class transit : public inline_rig {
protected:
    // The frames of one direction reach their end without passing the appliance.
    static void bypass(emulated::channel& from, emulated::channel& to) {
        from.filter([&to](const frame& sent) {
            to.inject(sent.bytes());
            return fate::drop;
        });
    }
    emulated::addressing to_server(wire::vlan_tags vlan = {}) const {
        return {{server_node->port().mac(), client_node->port().mac(), vlan},
                {ip("198.18.0.2"), ip("198.18.0.9")}};
    }
    void expect_both_reset_after_restart(const stream& near, const stream& far) {
        box->restart();
        EXPECT_TRUE(eventually([&] { return near.closed && far.closed; }, 2s));
        EXPECT_EQ(near.closed, close_reason::reset);
        EXPECT_EQ(far.closed, close_reason::reset);
        EXPECT_TRUE(eventually([&] { return count("orphans") == 0; }, 20s));
        EXPECT_EQ(std::ranges::count_if(split_record::entries_in(record), is_in_use), 0);
    }
};

bool intercepts(const inline_settings& config, const wire::flow_key& client) {
    return rule_for(config, client) != nullptr;
}

TEST(intercept_rules, every_part_that_is_set_must_match) {
    const wire::flow_key flow{ip("198.18.1.2"), ip("198.18.0.2"), 443, 40000,
                              wire::zone_id::of(1, wire::vlan_tags::single(7))};
    const intercept_rule all{
        {{80, 80}, {400, 443}}, {prefix("198.18.0.0/24")}, {prefix("198.18.1.0/24")}, {7}, 1};
    EXPECT_TRUE(intercepts({.intercept = {all}}, flow));
    EXPECT_TRUE(intercepts({.intercept = {intercept_rule{}}}, flow));
    EXPECT_FALSE(intercepts({}, flow));
    EXPECT_FALSE(intercepts({.intercept = {all}, .exclude = {{.servers = {prefix("198.18.1.2")}}}}, flow));
    for (const intercept_rule& other : {intercept_rule{.ports = {{40000, 40000}}},
                                        {.clients = {prefix("198.18.1.0/24")}},
                                        {.servers = {prefix("::/0")}},
                                        {.vlans = {0}},
                                        {.from = 0}}) {
        EXPECT_FALSE(matches(other, flow));
    }
}

TEST_F(transit, each_end_sees_the_other_and_each_side_has_its_profile) {
    mode().sides[1].profile.ecn.feedback = ecn::mode::classic;
    start();
    for (const char* to : {"198.18.0.9:80", "[2001:db8::9]:80"}) {
        const auto [near, far] = open(to);
        EXPECT_EQ(far.leg.key().remote(), near.leg.key().local());
        EXPECT_EQ(far.leg.route().remote_mac, client_node->port().mac());
        EXPECT_EQ(near.leg.report().feedback, ecn::mode::accecn);
        EXPECT_EQ(far.leg.report().feedback, ecn::mode::classic);
        finish(near, far, 300'000);
    }
    client->connect(at(target));
    const stream& reverse = server->connect(at("198.18.0.2:80"));
    net.run_for(1s);
    EXPECT_EQ(reverse.leg.report().feedback, ecn::mode::classic);
    EXPECT_EQ(count("split"), 4);
}

TEST_F(transit, dscp_is_kept_each_way_and_follows_a_change) {
    start();
    std::array<uint8_t, 2> last{};
    wan->forward.watch_sent([&](const frame& sent) { last[0] = sent.tcp ? sent.ip->dscp : last[0]; });
    lan->backward.watch_sent([&](const frame& sent) { last[1] = sent.tcp ? sent.ip->dscp : last[1]; });
    stream& near = client->connect(at(target));
    near.leg.writable_route().dscp = 10;
    ASSERT_TRUE(eventually([&] { return !server->accepted.empty(); }));
    EXPECT_EQ(last[0], 10);
    net.run_for(1s);
    near.leg.writable_route().dscp = 46;
    server->accepted[0].leg.writable_route().dscp = 8;
    finish(near, server->accepted[0]);
    EXPECT_EQ(last, (std::array<uint8_t, 2>{46, 8}));
}

TEST_F(transit, the_same_addresses_in_two_vlans_and_in_qinq_stay_apart_and_keep_their_tags) {
    start({.workers = 2});
    const std::set<std::array<uint32_t, 2>> tags{{0x8100a007, 0}, {0x81000008, 0}, {0x88a80007, 0x81000009}};
    std::set<std::array<uint32_t, 2>> answered;
    wan->forward.filter([&](const frame& sent) {
        if (sent.is_syn()) {
            wan->backward.inject(emulated::make_tcp_frame(
                emulated::reply_to(sent),
                {80, 5000, {9}, sent.tcp->seq + 1, wire::tcp_flag::syn | wire::tcp_flag::ack, 1000}));
        }
        return fate::drop;
    });
    lan->backward.watch_sent([&](const frame& sent) {
        if (sent.is_syn_ack() && sent.ethernet.source == server_node->port().mac()) {
            answered.insert(sent.ethernet.vlan.tags);
        }
    });
    for (const auto& each : tags) {
        lan->forward.inject(
            emulated::make_tcp_frame(to_server({each}), {5000, 80, {1}, {}, wire::tcp_flag::syn, 1000}));
    }
    net.run_for(100ms);
    EXPECT_EQ(box->flow_count(), 3);
    EXPECT_EQ(answered, tags);
}

TEST_F(transit, what_is_not_split_crosses_byte_for_byte) {
    mode().exclude = {{.clients = {prefix("2001:db8::2")}}};
    start();
    std::multiset<std::vector<uint8_t>> entered;
    std::multiset<std::vector<uint8_t>> left;
    net.run_for(3s);
    lan->forward.watch_delivered([&](const frame& seen) { entered.insert(copy_of(seen)); });
    wan->forward.watch_sent([&](const frame& seen) { left.insert(copy_of(seen)); });
    server->listening = {80, 81};
    transfer("198.18.0.9:81");
    transfer("[2001:db8::9]:80");

    std::vector<uint8_t> lldp{1,    0x80, 0xc2, 0, 0, 0xe, 2, 0, 0, 0, 0, 1,
                              0x88, 0xcc, 2,    7, 4, 2,   0, 0, 0, 0, 1};
    lan->forward.inject(lldp);
    lan->forward.inject(emulated::make_udp_frame(to_server(), 80, 80, lldp));
    std::vector<uint8_t> fragment =
        emulated::make_tcp_frame(to_server(), {5000, 80, {1}, {}, wire::tcp_flag::syn});
    fragment[20] = 0x20;
    wire::set_ipv4_checksum(&fragment[14]);
    lan->forward.inject(fragment);
    net.run_for(1s);
    EXPECT_TRUE(entered == left);
    EXPECT_GT(entered.size(), 30);
    EXPECT_EQ(count("flows_opened"), 0);
    EXPECT_EQ(count("bridged_not_intercepted"), 1);
}

TEST_F(transit, signed_syns_are_bridged_and_multipath_is_stripped) {
    start();
    std::vector<wire::tcp_header> syns;
    wan->forward.filter([&](const frame& sent) {
        if (sent.is_syn()) {
            syns.push_back(*sent.tcp);
        }
        return fate::drop;
    });
    for (const uint8_t kind : std::array<uint8_t, 3>{19, 29, 30}) {
        // The option goes in as payload, which the data offset is then moved over.
        const std::array<uint8_t, 20> option{kind, 18};
        std::vector<uint8_t> syn =
            emulated::make_tcp_frame(to_server(), {kind, 80, {1}, {}, wire::tcp_flag::syn, 1000}, option);
        const auto before = wire::load_raw<uint16_t>(&syn[46]);
        syn[46] = 10 << 4;
        wire::patch_checksum(&syn[50], before, wire::load_raw<uint16_t>(&syn[46]));
        lan->forward.inject(syn);
        net.run_for(10ms);
    }
    ASSERT_EQ(syns.size(), 3);
    EXPECT_EQ(count("bridged_authenticated"), 2);
    EXPECT_TRUE(syns[0].options.has(wire::tcp_option::authentication));
    EXPECT_FALSE(syns[2].options.has(wire::tcp_option::multipath));
}

TEST_F(transit, data_on_a_syn_is_not_lost) {
    start();
    lan->forward.filter([&](const frame& sent) {
        if (!sent.is_syn()) {
            return fate::pass;
        }
        lan->forward.inject(
            emulated::make_tcp_frame(to_server(), *sent.tcp, std::array<uint8_t, 2>{'h', 'i'}));
        return fate::drop;
    });
    client->connect(at(target)).write("hi there");
    net.run_for(1s);
    EXPECT_EQ(server->accepted.at(0).received, "hi there");
    EXPECT_EQ(count("split"), 1);
}

TEST_F(transit, flows_are_bridged_when_the_record_is_full_or_we_drain) {
    record.resize(sizeof(split_entry));
    start();
    open(target);
    transfer(target);
    EXPECT_EQ(count("bridged_record_full"), 1);
    box->worker().drain();
    transfer(target);
    EXPECT_EQ(count("bridged_draining"), 1);
    EXPECT_EQ(count("split"), 1);
}

TEST_F(transit, the_first_matching_rule_chooses_the_profiles_that_it_names) {
    const tcp::profile classic{.ecn = {.feedback = ecn::mode::classic}};
    mode().intercept = {{.ports = {{81, 81}}, .profiles = {classic}}, {.ports = {{80, 81}}}};
    for (const tcp::cookie_use cookies : {tcp::cookie_use::under_load, tcp::cookie_use::always}) {
        config.limits.syn_cookies = cookies;
        if (box == nullptr) {
            start();
            server->listening = {80, 81};
        }
        box->reconfigure(config);
        const auto [near, far] = open("198.18.0.9:81");
        EXPECT_EQ(near.leg.report().feedback, ecn::mode::classic);
        EXPECT_EQ(far.leg.report().feedback, ecn::mode::accecn);
        EXPECT_EQ(open(target).first.leg.report().feedback, ecn::mode::accecn);
    }
    EXPECT_EQ(count("split"), 4);
}

TEST_F(transit, flows_are_bridged_when_the_table_is_full) {
    config.limits.flows = 1;
    start();
    open(target);
    transfer(target);
    EXPECT_EQ(count("bridged_table_full"), 1);
}

TEST_F(transit, flows_are_bridged_when_buffers_are_short) {
    config.limits.buffers = 100;
    start();
    stop_reading(40010);
    for (int i = 0; i < 10 && count("bridged_no_memory") == 0; ++i) {
        open(target).second.write(random_text(100'000));
        net.run_for(100ms);
    }
    EXPECT_EQ(count("bridged_no_memory"), 1);
}

TEST_F(transit, a_path_seen_in_one_direction_works_whatever_the_client_offers) {
    start();
    bypass(wan->backward, lan->backward);
    for (const ecn::mode offer : {ecn::mode::accecn, ecn::mode::classic, ecn::mode::off}) {
        client->profile.ecn.feedback = offer;
        client->profile.timestamps = client->profile.sack = offer != ecn::mode::off;
        transfer(target, 200'000);
    }
    EXPECT_EQ(count("bridged_one_way"), 3);

    config.limits.syn_cookies = tcp::cookie_use::always;
    box->reconfigure(config);
    transfer(target);
    wan->backward.clear_callbacks();
    bypass(lan->forward, wan->forward);
    transfer(target);
    EXPECT_EQ(count("split"), 0);
    expect_all_released();
}

TEST_F(transit, refusal_and_silence_look_as_they_would_without_us) {
    start();
    server->listening.clear();
    const stream& refused = client->connect(at(target));
    ASSERT_TRUE(eventually([&] { return refused.closed == close_reason::refused; }));
    server->silent = {80};
    client->profile.timeouts.connect = 100s;
    const stream& ignored = client->connect(at(target));
    ASSERT_TRUE(eventually([&] { return ignored.closed.has_value(); }, 120s));
    EXPECT_EQ(ignored.closed, close_reason::connect_timeout);
    expect_all_released(20s);
}

TEST_F(transit, an_icmp_error_for_the_syn_reaches_the_client_and_the_hop_limit_is_kept) {
    start({.workers = 3, .rss = emulated::steering::other_hash});
    wan->forward.filter([&](const frame& sent) {
        if (!sent.is_syn()) {
            return fate::pass;
        }
        EXPECT_EQ(sent.ip->hop_limit, 3);
        wan->backward.inject(
            emulated::make_icmp_frame(emulated::reply_to(sent), 3, 1, 0, sent.bytes().subspan(14, 28)));
        return fate::drop;
    });
    stream& near = client->connect(at(target));
    near.leg.writable_route().hop_limit = 3;
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::unreachable; }, 100ms));
    EXPECT_EQ(count("icmp_relayed"), 1);
    expect_all_released();
}

TEST_F(transit, too_big_lowers_the_mss_of_the_leg_that_it_is_about) {
    start({.workers = 3, .rss = emulated::steering::other_hash});
    wan->change([](auto& link) { link.mtu = 1280; });
    const auto [near, far] = open("[2001:db8::9]:80");
    near.write(random_text(100'000));
    net.run_for(1s);
    EXPECT_EQ(far.received.size(), 100'000);
    EXPECT_LE(box->flows().at(0).server->mss, 1220);
    EXPECT_GT(box->flows().at(0).client.mss, 1400);
    EXPECT_GT(near.leg.report().mss, 1400);
}

TEST_F(transit, a_restart_resets_split_flows_at_both_ends_and_spares_bridged_ones) {
    const auto rules = std::exchange(mode().intercept, {});
    start({.workers = 3});
    const auto [older, older_far] = open(target);
    mode().intercept = rules;
    box->reconfigure(config);

    const auto [idle, idle_far] = open(target);
    expect_both_reset_after_restart(idle, idle_far);
    const auto [busy, busy_far] = open("[2001:db8::9]:80");
    busy_far.write(random_text(2'000'000));
    net.run_for(30ms);
    mode().intercept.clear();
    box->reconfigure(config);
    expect_both_reset_after_restart(busy, busy_far);

    mode().intercept = rules;
    box->reconfigure(config);
    finish(older, older_far);
    EXPECT_GT(count("bridged_midstream"), 0);
}

TEST_F(transit, orphans_outlast_a_second_crash_and_a_link_that_is_down) {
    start();
    const auto [near, far] = open(target);
    lan->change([](auto& link) { link.down = true; });
    box->restart();
    net.run_for(2s);
    lan->change([](auto& link) { link.down = false; });
    expect_both_reset_after_restart(near, far);
}

TEST_F(transit, a_flow_given_up_during_an_outage_is_reset_afterwards) {
    for (inline_side& side : mode().sides) {
        side.profile.timeouts.is_set = {.keepalive = true, .unresponsive = true};
    }
    start();
    client->profile.timeouts.keepalive = server->profile.timeouts.keepalive = 0s;
    const auto [near, far] = open(target);
    for (const bool down : {true, false}) {
        lan->change([&](auto& link) { link.down = down; });
        wan->change([&](auto& link) { link.down = down; });
        net.run_for(300s);
    }
    EXPECT_EQ(near.closed, close_reason::reset);
    EXPECT_EQ(far.closed, close_reason::reset);
}

TEST_F(transit, a_reload_that_narrows_the_rules_keeps_split_flows_on_every_worker) {
    start({.workers = 3, .rss = emulated::steering::other_hash});
    const auto [near, far] = open(target);
    mode().intercept.clear();
    box->reconfigure(config);
    transfer(target);
    finish(near, far);
    EXPECT_EQ(count("split"), 1);
}

TEST_F(transit, a_client_may_reuse_its_port_while_our_server_leg_is_in_time_wait) {
    start();
    client->profile.timestamps = false;
    for (const bool bridged : {false, false, true}) {
        if (bridged) {
            box->worker().drain();
        }
        client->next_port = 40000;
        const auto [near, far] = open(target);
        near.leg.shutdown();
        net.run_for(100ms);
        far.leg.shutdown();
        net.run_for(100ms);
        client_node->restart();
        client = &client_node->start<machine>(0);
        net.run_for(100ms);
        EXPECT_EQ(far.closed, close_reason::finished);
    }
    EXPECT_EQ(count("split"), 2);
}

TEST_F(transit, a_split_flow_follows_a_router_that_is_replaced) {
    start();
    const auto [near, far] = open(target);
    static constexpr wire::mac_address moved{{2, 7, 7, 7, 7, 7}};
    wan->backward.filter([](const frame& sent) {
        wire::store_raw(&sent.bytes()[6], moved);
        return fate::pass;
    });
    wan->forward.filter([&](const frame& sent) {
        wire::store_raw(sent.bytes().data(), server_node->port().mac());
        return sent.ethernet.destination == moved ? fate::pass : fate::drop;
    });
    far.write("hello");
    net.run_for(8ms);
    // The client is not heard from, so only the source address tells.
    lan->forward.change([](auto& link) { link.down = true; });
    net.run_for(1s);
    EXPECT_EQ(near.received, "hello");
    EXPECT_EQ(far.leg.queued(), 0);
}

class transit_steering : public transit,
                         public testing::WithParamInterface<std::tuple<unsigned, emulated::steering>> {};

TEST_P(transit_steering, every_connection_works) {
    start({.workers = std::get<0>(GetParam()), .rss = std::get<1>(GetParam())});
    uint64_t handed_over = 0;
    for (int i = 0; i < 16; ++i) {
        transfer(i % 2 == 0 ? target : "[2001:db8::9]:80", 10'000);
        if (i == 1) {  // ARP and NDP, which every worker is told of, are over
            handed_over = box->counter("pipeline", "handed_over");
        }
    }
    EXPECT_EQ(count("split"), 16);
    EXPECT_EQ(box->counter("pipeline", "handed_over") == handed_over,
              std::get<1>(GetParam()) == emulated::steering::as_asked);
    expect_all_released();
}

INSTANTIATE_TEST_SUITE_P(queues, transit_steering,
                         testing::Combine(testing::Values(2, 3, 8),
                                          testing::Values(emulated::steering::as_asked,
                                                          emulated::steering::other_hash,
                                                          emulated::steering::first_queue)));

}  // namespace
}  // namespace aceline::service::test
