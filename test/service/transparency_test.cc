// What works through a wire works through a split flow: headers, next hops, signals and reused ports.
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

namespace flag = wire::tcp_flag;

constexpr wire::mac_address new_router{{2, 7, 7, 7, 7, 7}};

// Keeps the headers of the latest TCP segment that a channel was given.
struct latest_segment {
    explicit latest_segment(emulated::channel& on) {
        on.watch_sent([this](const frame& sent) {
            if (sent.tcp) {
                way = {sent.ethernet, *sent.ip};
                tcp = *sent.tcp;
            }
        });
    }

    emulated::addressing way;
    wire::tcp_header tcp;
};

std::vector<uint8_t> gratuitous_arp(const wire::ip_address& address, const wire::mac_address& mac) {
    std::vector<uint8_t> made(60);
    wire::write_ethernet(made.data(), {wire::mac_address::broadcast(), mac, {}, wire::ether_type::arp});
    wire::store_raw(&made[14], std::array<uint8_t, 8>{0, 1, 8, 0, 6, 4, 0, 1});
    wire::store_raw(&made[22], mac);
    address.store_v4(&made[28]);
    address.store_v4(&made[38]);
    return made;
}

class transparency : public inline_rig {
protected:
    // The server's side takes only frames for `new_router`, and its own come from there.
    void replace_router() {
        wan->backward.filter([](const frame& sent) {
            wire::store_raw(&sent.bytes()[6], new_router);
            return fate::pass;
        });
        wan->forward.filter([this](const frame& sent) {
            wire::store_raw(sent.bytes().data(), server_node->port().mac());
            return sent.ethernet.destination == new_router ? fate::pass : fate::drop;
        });
    }
    void cut(emulated::link* which, bool down = true) {
        which->change([=](auto& link) { link.down = down; });
    }
    // The client forgets its connections, and will use the same port again.
    void reboot_client() {
        const tcp::profile profile = client->profile;
        client_node->restart();
        client = &client_node->start<machine>(0);
        client->profile = profile;
    }
    duration time_to_open() {
        const instant began = net.now();
        const auto [near, far] = open(target);
        const duration taken = net.now() - began;
        finish(near, far);
        return taken;
    }
    // A SYN with these options, which are put in as payload before the data offset is moved over them.
    void inject_syn(uint16_t port, wire::bytes options) {
        const emulated::addressing way{{server_node->port().mac(), client_node->port().mac()},
                                       {ip("198.18.0.2"), ip("198.18.0.9")}};
        std::vector<uint8_t> syn =
            emulated::make_tcp_frame(way, {port, 80, {1}, {}, flag::syn, 1000}, options);
        const auto before = wire::load_raw<uint16_t>(&syn[46]);
        syn[46] = static_cast<uint8_t>((5 + options.size() / 4) << 4);
        wire::patch_checksum(&syn[50], before, wire::load_raw<uint16_t>(&syn[46]));
        lan->forward.inject(syn);
        net.run_for(8ms);
    }
};

TEST_F(transparency, each_end_sees_the_others_hop_limit_flow_label_and_df) {
    start();
    for (const bool v4 : {true, false}) {
        std::set<uint16_t> ids;
        size_t segments = 0;
        const auto demand = [&](uint32_t label) {
            return [&, label](const frame& sent) {
                if (sent.tcp && sent.ip->source.is_v4() == v4) {
                    EXPECT_EQ(sent.ip->hop_limit, 255);
                    EXPECT_EQ(sent.ip->flow_label, v4 ? 0 : label);
                    EXPECT_EQ(sent.ip->may_fragment, v4);
                    EXPECT_TRUE(sent.checksums_valid());
                    ids.insert(static_cast<uint16_t>(wire::load16(&sent.bytes()[18]) * 2 + label % 2));
                    ++segments;
                }
            };
        };
        const auto stamp = [&](stream& end, uint32_t label) {
            packet::path& route = end.leg.writable_route();
            route.hop_limit = 255;
            route.flow_label = v4 ? 0 : label & wire::ipv6_flow_label_bits;
            route.may_fragment = v4;
        };
        wan->forward.watch_sent(demand(0xabcde));
        lan->backward.watch_sent(demand(0x12345));
        server->on_accept = [&](stream& far) { stamp(far, 0x12345); };
        stream& near = client->connect(at(v4 ? target : "[2001:db8::9]:80"));
        stamp(near, 0xabcde);
        net.run_for(100ms);
        finish(near, server->accepted.back());
        EXPECT_GT(segments, 30);
        EXPECT_TRUE(!v4 || ids.size() == segments);
        wan->forward.clear_callbacks();
        lan->backward.clear_callbacks();
    }
    EXPECT_EQ(count("split"), 2);
}

TEST_F(transparency, a_new_hop_limit_is_followed_unless_it_is_a_traceroutes) {
    start();
    const latest_segment onward(wan->forward);
    const auto [near, far] = open(target);
    for (const auto& [sent, seen] : {std::pair<uint8_t, uint8_t>{33, 33}, {2, 33}}) {
        near.leg.writable_route().hop_limit = sent;
        near.write("x");
        net.run_for(100ms);
        EXPECT_EQ(onward.way.ip.hop_limit, seen);
    }
}

TEST_F(transparency, a_segment_that_tcp_rejects_does_not_redirect_the_flow) {
    start();
    const latest_segment from_client(lan->forward);
    const latest_segment onward(wan->forward);
    const latest_segment back(lan->backward);
    const auto [near, far] = open(target);
    const std::vector<std::function<void(wire::tcp_header&)>> forgeries{
        [](auto& header) { header.seq += 1U << 30; },
        [](auto& header) { header.seq = header.seq - 1000; },
        [](auto& header) { header.ack += 1U << 30; },
        [](auto& header) { header.options.timestamp -= 100'000; },
        [](auto& header) { header.flags = flag::syn; },
        [](auto& header) { header.flags = 0; },
        [](auto& header) { header = {header.source_port, 80, header.seq + 9, {}, flag::rst}; }};
    for (const auto& forge : forgeries) {
        emulated::addressing way = from_client.way;
        way.ethernet.source = way.ethernet.destination = new_router;
        way.ip.dscp = 46;
        wire::tcp_header header = from_client.tcp;
        forge(header);
        lan->forward.inject(emulated::make_tcp_frame(way, header));
        far.write("x");
        net.run_for(11ms);  // both legs have sent, and the client has not been heard again
        EXPECT_EQ(back.way.ethernet.destination, client_node->port().mac());
        net.run_for(100ms);
        EXPECT_EQ(onward.way.ethernet.destination, server_node->port().mac());
        EXPECT_EQ(onward.way.ip.dscp, 0);
    }
    EXPECT_EQ(count("next_hops_changed"), 0);
    finish(near, far);
}

TEST_F(transparency, a_request_in_flight_follows_the_next_hop_that_the_client_has_learnt) {
    start();
    const auto [near, far] = open(target);
    replace_router();
    near.write("request");
    net.run_for(500ms);
    lan->forward.filter([](const frame& sent) {
        wire::store_raw(sent.bytes().data(), new_router);
        return fate::pass;
    });
    EXPECT_TRUE(eventually([&] { return far.received == "request"; }, 1s));
}

TEST_F(transparency, a_request_in_flight_follows_a_gratuitous_arp_on_every_worker) {
    start({.workers = 3, .rss = emulated::steering::other_hash});
    // The router's own address is not the server's.
    wan->backward.inject(gratuitous_arp(ip("198.18.0.254"), server_node->port().mac()));
    std::vector<std::pair<stream&, stream&>> flows;
    flows.reserve(6);
    for (int i = 0; i < 6; ++i) {
        flows.push_back(open(target));
    }
    net.run_for(4min);
    lan->forward.filter([](const frame& sent) { return sent.has_data() ? fate::pass : fate::drop; });
    replace_router();
    for (auto& [near, far] : flows) {
        near.write("request");
    }
    net.run_for(500ms);
    wan->backward.inject(gratuitous_arp(ip("198.18.0.254"), new_router));
    net.run_for(1s);
    for (auto& [near, far] : flows) {
        EXPECT_EQ(far.received, "request");
    }
}

TEST_F(transparency, a_request_in_flight_follows_a_neighbour_advertisement_or_another_flow) {
    start();
    const auto [six, six_far] = open("[2001:db8::9]:80");
    const auto [four, four_far] = open(target);
    const auto [other, other_far] = open(target);
    net.run_for(100ms);
    replace_router();
    six.write("request");
    four.write("request");
    net.run_for(20ms);
    cut(lan);

    std::array<uint8_t, 16> advertised{};
    ip("2001:db8::9").store_v6(advertised.data());
    const emulated::addressing to_all{
        {{{0x33, 0x33, 0, 0, 0, 1}}, new_router},
        {.source = ip("2001:db8::9"), .destination = ip("ff02::1"), .hop_limit = 255}};
    wan->backward.inject(emulated::make_icmp_frame(to_all, 136, 0, 1U << 29, advertised));
    EXPECT_TRUE(eventually([&] { return six_far.received == "request"; }, 1s));
    other_far.write("hello");
    EXPECT_TRUE(eventually([&] { return four_far.received == "request"; }, 2s));
}

TEST_F(transparency, the_urgent_pointer_crosses_at_its_place_in_the_stream) {
    start();
    const auto [near, far] = open(target);
    wan->forward.watch_sent([](const frame& sent) { EXPECT_TRUE(sent.checksums_valid()); });
    wan->forward.change([](auto& link) { link.loss = 0.02; });
    size_t written = 0;
    for (const size_t before : {3, 5000, 300'000}) {
        near.write(random_text(before) + "!");
        near.leg.mark_urgent(0);
        near.write(random_text(4000));
        written += before + 4001;
        ASSERT_TRUE(eventually([&] { return far.received.size() == written; }, 60s));
        EXPECT_EQ(far.urgent_marks, std::set<size_t>{written - 4000});
        far.urgent_marks.clear();
    }
}

TEST_F(transparency, a_writer_that_does_not_read_learns_of_the_servers_reset) {
    start();
    const auto [near, far] = open(target);
    stop_reading();
    near.write("request");
    net.run_for(100ms);
    far.write(random_text(20'000));
    net.run_for(100ms);
    far.leg.abort();
    net.run_for(1s);
    ASSERT_FALSE(near.closed);
    near.write("more");
    EXPECT_TRUE(eventually([&] { return near.closed == close_reason::reset; }, 20ms));
    EXPECT_EQ(near.leg.report().bytes_acknowledged, 7);
    expect_all_released();
}

TEST_F(transparency, a_writer_that_reads_gets_the_servers_answer_before_its_reset) {
    start();
    lan->change([](auto& link) { link.rate = megabits(2); });
    const auto [near, far] = open(target);
    near.write(random_text(1'000'000));
    far.write(random_text(50'000));
    far.leg.abort_when_delivered();
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::reset; }));
    EXPECT_EQ(near.received, random_text(50'000));
}

TEST_F(transparency, a_new_syn_takes_the_place_of_an_attempt_that_met_silence) {
    start();
    server->silent = {80};
    client->connect(at(target));
    net.run_for(3500ms);
    reboot_client();
    server->silent.clear();
    EXPECT_LT(time_to_open(), 60ms);  // with ARP
    expect_all_released();
}

TEST_F(transparency, a_new_syn_takes_the_place_of_a_reset_flow_that_the_server_is_not_reading) {
    start();
    const auto [near, far] = open(target);
    wan->forward.filter([](const frame& sent) { return sent.has_data() ? fate::drop : fate::pass; });
    near.write("never read");
    net.run_for(100ms);
    near.leg.abort();
    net.run_for(100ms);
    wan->forward.clear_callbacks();
    client->next_port = 40000;
    EXPECT_LT(time_to_open(), 60ms);
    EXPECT_EQ(count("split"), 2);
}

TEST_F(transparency, a_reset_and_a_new_syn_may_come_in_one_burst) {
    start({.poll_interval = 1ms});
    const auto [near, far] = open(target);
    net.run_for(100ms);
    near.leg.abandon();
    net.run_for(10ms);
    const wire::tcp_header reset{40000, 80, near.leg.sending().snd_nxt(), {}, flag::rst};
    lan->forward.filter([&](const frame& sent) {
        if (!sent.is_syn()) {
            return fate::pass;
        }
        // The second reset is stale by the time it comes.
        const std::vector<uint8_t> ending = emulated::make_tcp_frame({sent.ethernet, *sent.ip}, reset);
        lan->forward.inject(ending);
        lan->forward.inject(sent.bytes());
        lan->forward.inject(ending);
        return fate::drop;
    });
    client->next_port = 40000;
    EXPECT_LT(time_to_open(), 60ms);
    EXPECT_EQ(far.closed, close_reason::reset);
}

TEST_F(transparency, a_port_is_reused_at_once_while_our_last_fin_is_still_on_its_way) {
    start();
    wan->change([](auto& link) { link.delay = 50ms; });
    const auto [near, far] = open(target);
    far.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.ended; }));
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed.has_value(); }));
    client->next_port = 40000;
    EXPECT_LT(time_to_open(), 200ms);
    EXPECT_EQ(far.closed, close_reason::finished);
    EXPECT_EQ(count("split"), 2);
}

TEST_F(transparency, a_new_syn_waits_for_data_that_we_acknowledged_in_a_flow_that_closed_well) {
    start();
    const auto [near, far] = open(target);
    far.leg.shutdown();
    net.run_for(100ms);
    cut(wan);
    near.write("last words");
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed.has_value(); }));
    net.after(100ms, [&] { cut(wan, false); });
    client->next_port = 40000;
    transfer(target);
    EXPECT_EQ(far.received, "last words");
    EXPECT_EQ(count("drop_syn_too_early"), 1);
}

// Without timestamps and with a lower ISN, a server in TIME-WAIT answers the SYN with its old ACK.
TEST_F(transparency, an_old_ack_from_time_wait_is_reset_and_the_syn_repeated_at_once) {
    start();
    client->profile.timestamps = false;
    const auto [near, far] = open(target);
    const seq32 old_isn = near.leg.sending().snd_una();
    far.leg.shutdown();
    net.run_for(100ms);
    near.leg.shutdown();
    net.run_for(100ms);
    std::vector<std::pair<instant, uint16_t>> sent_on;
    wan->forward.watch_sent([&](const frame& sent) { sent_on.emplace_back(net.now(), sent.tcp->flags); });
    client->next_port = 40000;
    const stream& again = client->connect(at(target), std::nullopt, tcp::syn_offer{.isn = old_isn - 100'000});
    EXPECT_TRUE(eventually([&] { return again.established; }, 35ms));
    ASSERT_GE(sent_on.size(), 3);
    EXPECT_EQ(sent_on[1].second, flag::rst);
    EXPECT_NE(sent_on[2].second & flag::syn, 0);
    EXPECT_EQ(sent_on[2].first, sent_on[1].first);
}

TEST_F(transparency, a_syn_that_cannot_become_plain_tcp_is_bridged) {
    start();
    server->silent = {80};
    inject_syn(5000, std::array<uint8_t, 12>{30, 12, 0x10});  // MP_JOIN
    EXPECT_EQ(count("bridged_not_plain_tcp"), 1);

    const emulated::addressing way{{server_node->port().mac(), client_node->port().mac()},
                                   {ip("198.18.0.2"), ip("198.18.0.9")}};
    std::vector<uint8_t> syn = emulated::make_tcp_frame(way, {5001, 80, {1}, {}, flag::syn, 1000});
    syn.insert(syn.begin() + 34, {148, 4, 0, 0});  // the IP option "router alert"
    syn[14] = 0x46;
    wire::store16(&syn[16], 44);
    wire::set_ipv4_checksum(&syn[14], 24);
    lan->forward.inject(syn);
    net.run_for(8ms);
    EXPECT_EQ(count("bridged_not_plain_tcp"), 2);
    EXPECT_EQ(box->flow_count(), 0);

    inject_syn(5002, std::array<uint8_t, 4>{30, 4, 0x01});  // MP_CAPABLE falls back
    EXPECT_EQ(box->flow_count(), 1);
}

TEST_F(transparency, the_servers_application_gets_no_connection_from_a_client_that_never_answers) {
    start();
    forge_syns(at(target), server_node->port().mac(), 1);
    net.run_for(10s);
    EXPECT_EQ(count("split"), 1);
    EXPECT_FALSE(server->accepted.at(0).established);
    expect_all_released(60s);
}

class inline_cookies : public transparency {
protected:
    inline_cookies() { config.limits.syn_cookies = tcp::cookie_use::always; }
};

TEST_F(inline_cookies, a_client_recovers_from_losing_its_third_ack_and_first_data) {
    start();
    for (const bool timestamps : {false, true}) {
        client->profile.timestamps = timestamps;
        int to_lose = 2;
        lan->forward.filter([&](const frame& sent) {
            return sent.tcp && !sent.is_syn() && to_lose-- > 0 ? fate::drop : fate::pass;
        });
        stream& near = client->connect(at(target));
        near.write(random_text(6000));
        net.run_for(5s);
        lan->forward.clear_callbacks();
        ASSERT_FALSE(near.closed);
        EXPECT_EQ(server->accepted.back().received, random_text(6000));
    }
    EXPECT_GT(count("drop_reset_of_cookie"), 0);
    EXPECT_EQ(count("split"), 2);
}

TEST_F(inline_cookies, a_client_keeps_its_window_scale_if_the_timestamp_of_the_syn_ack_is_stripped) {
    start();
    lan->backward.filter([](frame& sent) {
        if (sent.is_syn_ack()) {
            sent.tcp->options.present &= static_cast<uint8_t>(~wire::tcp_option::timestamps);
            sent.rewrite_tcp();
        }
        return fate::pass;
    });
    const auto [near, far] = open(target);
    far.write(random_text(500'000));
    net.run_for(1s);
    EXPECT_EQ(near.received.size(), 500'000);
    EXPECT_EQ(box->flows().at(0).client.send_window, near.leg.report().receive_window);
}

TEST_F(inline_cookies, a_reload_or_a_drain_between_a_cookie_and_its_ack_has_no_effect) {
    start();
    stream& near = client->connect(at(target));
    ASSERT_TRUE(eventually([&] { return box->counter("tcp", "cookies_sent") == 1; }));
    mode().sides[0].profile.max_buffer = 100'000;
    mode().intercept.clear();
    box->reconfigure(config);
    box->worker().drain();
    near.write(random_text(5000));
    net.run_for(1s);
    EXPECT_EQ(server->accepted.at(0).received.size(), 5000);
    EXPECT_NEAR(near.leg.report().send_window, box->flows().at(0).client.receive_window, 1024);
}

// Our ends are as patient as Linux, so that only the appliance could end a flow.
class inline_lifetime : public transparency {
protected:
    void start() {
        inline_rig::start();
        client->profile.timeouts = server->profile.timeouts = {
            .connect = 64s, .half_closed = 0s, .keepalive = 0s, .unresponsive = 15min};
    }
};

TEST_F(inline_lifetime, an_answer_may_come_long_after_the_clients_fin) {
    start();
    const auto [near, far] = open(target);
    near.write("request");
    near.leg.shutdown();
    net.run_for(3h);
    finish(near, far, 0);
}

TEST_F(inline_lifetime, a_flow_outlasts_an_outage_whether_idle_or_not) {
    start();
    const auto [idle, idle_far] = open(target);
    const auto [busy, busy_far] = open(target);
    cut(lan);
    busy_far.write("news");
    net.run_for(10min);
    cut(lan, false);
    finish(idle, idle_far);
    finish(busy, busy_far);
    EXPECT_TRUE(busy.received.starts_with("news"));
}

TEST_F(inline_lifetime, a_handshake_outlasts_an_outage_of_half_a_minute) {
    start();
    stream& near = client->connect(at(target));
    lan->forward.filter(
        [](const frame& sent) { return sent.tcp && !sent.is_syn() ? fate::drop : fate::pass; });
    net.run_for(30s);
    lan->forward.clear_callbacks();
    finish(near, server->accepted.at(0));
}

TEST_F(inline_lifetime, a_flow_with_a_dead_end_is_given_up_after_the_time_of_rfc_5382) {
    start();
    const auto [near, far] = open(target);
    cut(lan);
    net.run_for(2h + 4min);
    EXPECT_FALSE(far.closed);
    net.run_for(2min);
    EXPECT_EQ(far.closed, close_reason::reset);
    EXPECT_EQ(box->flow_count(), 0);
}

TEST_F(inline_lifetime, timeouts_that_are_set_apply) {
    mode().sides[0].profile.timeouts.is_set.half_closed = true;
    start();
    const auto [near, far] = open(target);
    near.leg.shutdown();
    net.run_for(61s);
    EXPECT_EQ(near.closed, close_reason::reset);
}

TEST_F(inline_lifetime, an_ends_keepalives_succeed_and_fail_as_on_a_wire) {
    start();
    client->profile.timeouts = {.keepalive = 2s, .keepalive_interval = 1s, .keepalive_probes = 2};
    const auto [near, far] = open(target);
    net.run_for(1min);
    ASSERT_FALSE(near.closed);
    EXPECT_GT(count("keepalives_relayed"), 20);
    cut(wan);
    EXPECT_TRUE(eventually([&] { return near.closed == close_reason::unresponsive; }, 4100ms));

    cut(wan, false);
    const stream& again = open(target).first;
    server_node->restart();
    EXPECT_TRUE(eventually([&] { return again.closed == close_reason::reset; }, 2100ms));
}

TEST_F(inline_lifetime, a_full_table_gives_up_the_flow_that_has_been_idle_longest) {
    config.limits.flows = 3;
    start();
    const auto [first, first_far] = open(target);
    const auto [second, second_far] = open(target);
    const auto [third, third_far] = open(target);
    net.run_for(1min);
    first.write("x");
    net.run_for(4min + 10s);
    third.write("x");
    net.run_for(100ms);
    open(target);
    EXPECT_EQ(second.closed, close_reason::reset);
    EXPECT_EQ(second_far.closed, close_reason::reset);
    EXPECT_FALSE(first.closed);
    open(target);
    EXPECT_EQ(first.closed, close_reason::reset);
    transfer(target);
    EXPECT_FALSE(third.closed);
    EXPECT_EQ(count("split"), 5);
    EXPECT_EQ(count("idle_evicted"), 2);
    EXPECT_EQ(count("bridged_table_full"), 1);
}

class proxy_transparency : public proxy_rig {};

TEST_F(proxy_transparency, the_urgent_pointer_crosses_behind_a_proxy_header) {
    pool().proxy_protocol = proxy_protocol::v1;
    start();
    const auto [near, far] = open(front);
    near.write("abc!");
    near.leg.mark_urgent(0);
    near.write("def");
    net.run_for(100ms);
    EXPECT_EQ(far.urgent_marks, std::set<size_t>{far.received.find('!') + 1});
}

TEST_F(proxy_transparency, a_new_syn_takes_the_place_of_one_that_is_held) {
    start();
    server->silent = {80};
    stream& first = client->connect(at(front));
    net.run_for(3500ms);
    first.leg.abandon();
    server->silent.clear();
    client->next_port = 40000;
    const stream& second = client->connect(at(front));
    EXPECT_TRUE(eventually([&] { return second.established; }, 25ms));
}

TEST_F(proxy_transparency, our_time_wait_gives_way_to_a_syn_with_a_lower_isn) {
    start();
    client->profile.timestamps = false;
    const auto [near, far] = open(front);
    const seq32 old_isn = near.leg.sending().snd_una();
    far.leg.shutdown();
    net.run_for(100ms);
    near.leg.shutdown();
    net.run_for(100ms);
    client->next_port = 40000;
    const stream& again = client->connect(at(front), std::nullopt, tcp::syn_offer{.isn = old_isn - 100'000});
    EXPECT_TRUE(eventually([&] { return again.established; }, 35ms));
}

}  // namespace
}  // namespace aceline::service::test
