// The two hosts speak plain IP. Their links wrap it on the way to the appliance, and unwrap what comes back.
#include "service/split_record.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

using octets = std::vector<uint8_t>;

void append(octets& to, std::initializer_list<uint32_t> halves) {
    for (const uint32_t half : halves) {
        to.insert(to.end(), {static_cast<uint8_t>(half >> 8), static_cast<uint8_t>(half)});
    }
}

constexpr uint32_t label(uint32_t value, uint32_t traffic_class = 0, uint32_t ttl = 64) {
    return value << 12 | traffic_class << 9 | ttl;
}

// The link-layer header of one direction.
struct wrapping {
    std::vector<uint32_t> tags;
    uint16_t session = 0;
    std::vector<uint32_t> labels;
    bool short_protocol = false;

    size_t shim_size() const { return session != 0 ? (short_protocol ? 7 : 8) : 4 * labels.size(); }

    // `plain` is an untagged frame. Under labels, whatever follows its EtherType is the payload.
    octets wrap(wire::bytes plain) const {
        octets made(plain.begin(), plain.begin() + 12);
        for (const uint32_t tag : tags) {
            append(made, {tag >> 16, tag});
        }
        if (session != 0) {
            const uint8_t protocol = plain[14] >> 4 == 4 ? 0x21 : 0x57;
            append(made,
                   {0x8864, 0x1100, session, static_cast<uint32_t>(plain.size() - 14 + shim_size() - 6)});
            short_protocol ? made.push_back(protocol) : append(made, {protocol});
        } else {
            append(made, {labels.empty() ? wire::load16(&plain[12]) : 0x8847U});
        }
        for (const uint32_t& entry : labels) {
            append(made, {entry >> 16, entry | (&entry == &labels.back() ? 0x100U : 0U)});
        }
        made.insert(made.end(), plain.begin() + 14, plain.end());
        return made;
    }

    // Empty unless the frame has exactly this header, with the right length in it.
    octets unwrap(wire::bytes wrapped) const {
        const size_t start = 14 + 4 * tags.size() + shim_size();
        if (wrapped.size() <= start) {
            return {};
        }
        octets plain(wrapped.begin(), wrapped.begin() + 12);
        append(plain, {wrapped[start] >> 4 == 4 ? 0x0800U : 0x86ddU});
        plain.insert(plain.end(), wrapped.begin() + static_cast<ptrdiff_t>(start), wrapped.end());
        return std::ranges::equal(wrap(plain), wrapped) ? plain : octets{};
    }
};

struct two_ways {
    const char* name;
    wrapping up;
    wrapping down;
};

const std::vector<uint32_t> qinq{0x88a8a005, 0x81000007};
const std::vector<two_ways> wrappings{
    {"pppoe", {.session = 7}, {.session = 7}},
    {"pppoe_in_qinq", {qinq, 0x1234}, {qinq, 0x1234}},
    {"pppoe_with_a_short_protocol", {{}, 7, {}, true}, {.session = 7}},
    {"mpls_in_a_vlan",
     {{0x81000009}, 0, {label(100, 5, 9)}},
     {{0x81000009}, 0, {label(16001, 1, 250), label(24, 2, 3)}}},
    {"mpls_up_only", {.labels = {label(100)}}, {}},
    {"mpls_seven_deep_down_only",
     {qinq},
     {qinq, 0, {label(20), label(21), label(22), label(23), label(24), label(25), label(26)}}},
};

class wrapped_rig : public inline_rig {
protected:
    void start_wrapped(emulated::node_options options = {}) {
        start(std::move(options));
        wrap_links();
    }
    void wrap_links() {
        for (const auto& [in, out, way] : {std::tuple(&lan->forward, &wan->forward, &up),
                                           std::tuple(&wan->backward, &lan->backward, &down)}) {
            in->filter([link = in, header = way](const frame& sent) {
                if (sent.ip) {
                    link->inject(header->wrap(sent.bytes()));
                }
                return sent.ip ? fate::drop : fate::pass;
            });
            out->filter(
                [this, link = out, header = way](const frame& sent) { return leave(*link, *header, sent); });
        }
    }

    fate leave(emulated::channel& link, const wrapping& header, const frame& sent) {
        if (sent.ethernet.type == wire::ether_type::arp) {
            return fate::pass;
        }
        const octets plain = header.unwrap(sent.bytes());
        if (plain.empty()) {
            others.emplace_back(sent.bytes().begin(), sent.bytes().end());
        } else if (lose_every == 0 || plain.size() < 200 || ++data_frames % lose_every != 0) {
            longest = std::max(longest, plain.size() - 14 + header.shim_size());
            marked += (wire::traffic_class_of(&plain[14]) & 3) == 3 ? 1 : 0;
            pings += plain[14] == 0x45 && plain[23] == wire::ip_protocol::udp ? 1 : 0;
            link.inject(plain);
        }
        return fate::drop;
    }

    emulated::addressing towards_client() const {
        return {{client_node->port().mac(), server_node->port().mac()}, {ip("198.18.0.9"), ip("198.18.0.2")}};
    }
    emulated::addressing towards_server() const {
        return {{server_node->port().mac(), client_node->port().mac()}, {ip("198.18.0.2"), ip("198.18.0.9")}};
    }
    uint64_t pipeline_count(std::string_view name) const { return box->counter("pipeline", name); }

    wrapping up;
    wrapping down;
    std::vector<octets> others;  // frames that left with another header
    uint32_t lose_every = 0;
    uint32_t data_frames = 0;
    size_t longest = 0;
    uint32_t marked = 0;
    uint32_t pings = 0;
};

class any_wrapping : public wrapped_rig, public testing::WithParamInterface<size_t> {
protected:
    any_wrapping() {
        up = wrappings[GetParam()].up;
        down = wrappings[GetParam()].down;
        // As hosts behind a tunnel are told by an MSS clamp.
        near_settings.ports[0].mtu = static_cast<uint16_t>(1500 - up.shim_size());
        far_settings.ports[0].mtu = static_cast<uint16_t>(1500 - down.shim_size());
    }
    void expect_both_reset(const stream& near, const stream& far) {
        EXPECT_TRUE(eventually([&] { return near.closed && far.closed && count("orphans") == 0; }, 20s));
        EXPECT_EQ(near.closed, close_reason::reset);
        EXPECT_EQ(far.closed, close_reason::reset);
        EXPECT_EQ(std::ranges::count_if(split_record::entries_in(record), is_in_use), 0);
        EXPECT_TRUE(others.empty());
    }
};
INSTANTIATE_TEST_SUITE_P(, any_wrapping, testing::Range<size_t>(0, wrappings.size()),
                         [](const auto& row) { return wrappings[row.param].name; });

TEST_P(any_wrapping, is_split_with_each_directions_header_despite_loss_and_rss_that_sees_nothing) {
    lose_every = 17;
    start_wrapped({.workers = 3, .rss = emulated::steering::first_queue});
    for (const char* to : {"198.18.0.9:80", "[2001:db8::9]:80", "198.18.0.9:80"}) {
        transfer(to, 100'000);
    }
    EXPECT_EQ(count("split"), 3);
    EXPECT_GT(pipeline_count("handed_over"), 0);
    EXPECT_TRUE(others.empty());
    EXPECT_EQ(box->port(0).sent_above_mtu() + box->port(1).sent_above_mtu(), 0);
    expect_all_released();
}

TEST_P(any_wrapping, is_held_to_its_plan_and_marked_and_a_light_flow_beside_it_loses_nothing) {
    config.ports[0].egress = {.rate = megabits(10), .subscribers = {{prefix("198.18.0.2/32"), megabits(2)}}};
    start_wrapped();
    server->listening = {80, 81};
    for (const char* split_or_bridged : {"198.18.0.9:80", "198.18.0.9:81"}) {
        const auto [near, far] = open(split_or_bridged);
        far.write(random_text(2'000'000));
        marked = pings = 0;
        for (int i = 0; i < 200; ++i) {
            wan->backward.inject(down.wrap(emulated::make_udp_frame(towards_client(), 9, 9, octets(100))));
            net.run_for(20ms);
        }
        EXPECT_NEAR(static_cast<double>(near.received.size()) * 8 / 4, 1.82e6, 0.12e6);
        // Our own sender sees the queue, and may keep it too short for a mark.
        EXPECT_TRUE(marked > 0 || split_or_bridged == target);
        EXPECT_EQ(pings, 200);
        far.leg.abort();
        near.leg.abort();
        net.run_for(1s);
    }
    EXPECT_EQ(count("split"), 1);
}

TEST_P(any_wrapping, both_ends_are_reset_after_a_crash_even_if_an_upgrade_follows) {
    start_wrapped({.workers = 2});
    const auto [near, far] = open(target);
    box->stall(1s);
    box->restart();
    box->upgrade({.workers = 3});
    expect_both_reset(near, far);
}

TEST_P(any_wrapping, survives_an_upgrade_in_mid_transfer) {
    start_wrapped();
    const auto [near, far] = open(target);
    far.write(random_text(50'000));
    net.run_for(22ms);
    EXPECT_EQ(box->upgrade({.workers = 2}).kept, 1);
    finish(near, far);
    EXPECT_EQ(near.received.size(), 70'001);
    EXPECT_TRUE(others.empty());
}

class in_pppoe : public wrapped_rig {
protected:
    in_pppoe() { up.session = down.session = 7; }
};

class in_mpls : public wrapped_rig {
protected:
    in_mpls() {
        up.labels = {label(100)};
        down.labels = {label(200), label(24)};
        near_settings.ports[0].mtu = far_settings.ports[0].mtu = 1492;
    }
};

// The ports have no NIC behind them, so a frame that asked for an offload would arrive damaged.
TEST_F(in_pppoe, hosts_that_know_nothing_of_the_mtu_fit_and_no_offload_is_asked_for) {
    config.ports[0].egress.rate = megabits(500);
    start_wrapped({.offloads = {16, true, true, {true, true, true}}});
    transfer(target, 300'000);
    EXPECT_EQ(longest, 1500);
    EXPECT_EQ(box->port(0).missed() + box->port(1).missed(), 0);
    EXPECT_EQ(box->counter("offload", "tso_frames"), 0);
}

TEST_F(in_mpls, our_own_segments_are_marked_and_the_client_reports_each_mark) {
    config.ports[0].egress = {
        .rate = megabits(10), .aqm = aqm::algorithm::named("step").value(), .target = 1ms};
    mode().sides[0].profile.cc.congestion = cc::algorithm::named("cubic").value();
    start_wrapped();
    const auto [near, far] = open("[2001:db8::9]:80");
    far.write(random_text(300'000));
    net.run_for(2s);
    EXPECT_EQ(near.received.size(), 300'000);
    EXPECT_GT(marked, 0);
    EXPECT_EQ(box->flows().at(0).client.reported.ce_packets, marked);
}

TEST_F(in_pppoe, a_cookie_is_sent_and_redeemed_in_the_session) {
    config.limits.syn_cookies = tcp::cookie_use::always;
    start_wrapped();
    transfer(target);
    EXPECT_EQ(box->counter("tcp", "cookies_accepted"), 1);
    EXPECT_TRUE(others.empty());
}

TEST_F(in_mpls, no_cookie_is_sent_since_the_way_back_is_unknown) {
    config.limits.syn_cookies = tcp::cookie_use::always;
    start_wrapped();
    transfer(target);
    EXPECT_EQ(count("bridged_half_open"), 1);
    EXPECT_TRUE(others.empty());
}

TEST_F(in_mpls, a_refusal_has_the_servers_labels) {
    start_wrapped();
    server->listening = {};
    const stream& near = client->connect(at(target));
    ASSERT_TRUE(eventually([&] { return near.closed.has_value(); }, 500ms));
    EXPECT_EQ(near.closed, close_reason::refused);
    EXPECT_TRUE(others.empty());
}

TEST_F(in_mpls, a_flow_follows_a_reroute_to_a_deeper_stack_with_smaller_segments) {
    config.ports[1].mtu = 1600;
    config.ports[0].egress.rate = megabits(20);
    start_wrapped();
    const auto [near, far] = open(target);
    far.write(random_text(200'000));
    net.run_for(50ms);
    down.labels = {label(300, 6), label(201), label(24)};
    finish(near, far);
    EXPECT_EQ(near.received.size(), 220'001);
    EXPECT_EQ(box->port(0).sent_above_mtu(), 0);
    EXPECT_EQ(pipeline_count("bridged_other_channel"), 0);
}

TEST_F(in_pppoe, a_flow_follows_its_subscriber_into_a_new_session_and_is_reset_there_after_a_crash) {
    start_wrapped();
    const auto [near, far] = open(target);
    up.session = down.session = 8;
    near.write("hello");
    ASSERT_TRUE(eventually([&] { return far.received == "hello" && near.leg.queued() == 0; }, 100ms));
    EXPECT_EQ(to_string(box->flows().at(0).client.shim), "pppoe 8");
    box->restart();
    EXPECT_TRUE(eventually([&] { return near.closed && far.closed; }));
    EXPECT_TRUE(others.empty());
}

TEST_P(any_wrapping, the_same_addresses_and_ports_in_another_session_or_vpn_pass_untouched) {
    start_wrapped();
    const wrapping other{up.tags, static_cast<uint16_t>(up.session != 0 ? 99 : 0),
                         up.session != 0 ? std::vector<uint32_t>{} : std::vector{label(999)}};
    const auto [near, far] = open(target);
    const auto expect_passed = [&](uint16_t flags, const seq32 up_seq, const seq32 down_seq) {
        const std::vector<octets> sent{
            other.wrap(emulated::make_tcp_frame(towards_server(), {40000, 80, up_seq, down_seq, flags, 99})),
            other.wrap(emulated::make_tcp_frame(
                towards_client(),
                {80, 40000, down_seq, up_seq + 1, static_cast<uint16_t>(flags | wire::tcp_flag::ack), 99}))};
        others.clear();
        lan->forward.inject(sent[0]);
        net.run_for(20ms);
        wan->backward.inject(sent[1]);
        net.run_for(20ms);
        EXPECT_EQ(others, sent);
    };
    const seq32 up_seq = far.leg.irs() + (1U << 30);
    const seq32 down_seq = near.leg.irs() + (1U << 29);
    for (const uint16_t flags : {wire::tcp_flag::syn, wire::tcp_flag::ack, wire::tcp_flag::rst}) {
        expect_passed(flags, up_seq, down_seq);
    }
    finish(near, far);
    net.run_for(1s);
    ASSERT_GT(box->counter("tcp", "time_wait"), 0);
    expect_passed(wire::tcp_flag::ack, up_seq, down_seq);
}

TEST_F(in_pppoe, packet_too_big_lowers_the_legs_segments_and_one_about_another_flow_passes) {
    start_wrapped();
    bool told = false;
    lan->backward.watch_delivered([&](const frame& seen) {
        if (seen.has_data() && !std::exchange(told, true)) {
            const octets error = emulated::make_too_big_frame(seen, 1300);
            lan->forward.inject(up.wrap(error));
            net.after(500ms, [this, error] { lan->forward.inject(wrapping{.session = 9}.wrap(error)); });
        }
    });
    const auto [near, far] = open(target);
    far.write(random_text(100'000));
    net.run_for(1s);
    EXPECT_EQ(box->counter("tcp", "mtu_reductions"), 1);
    EXPECT_EQ(others.size(), 1);
    finish(near, far);
}

TEST_F(in_pppoe, fragments_are_put_together_and_those_of_another_session_are_kept_apart) {
    start({.workers = 2});
    const octets data(64, 'x');
    const auto fragments_of = [](const octets& whole, const wrapping& header) {
        octets first(whole.begin(), whole.begin() + 34 + 24);
        octets second(whole.begin(), whole.begin() + 34);
        second.insert(second.end(), whole.begin() + 34 + 24, whole.end());
        for (const auto& [part, field] : {std::pair(&first, 0x2000U), std::pair(&second, 3U)}) {
            wire::store16(&(*part)[16], static_cast<uint32_t>(part->size() - 14));
            wire::store16(&(*part)[20], field);
            wire::set_ipv4_checksum(&(*part)[14]);
        }
        return std::array{header.wrap(first), header.wrap(second)};
    };
    const auto stranger = fragments_of(
        emulated::make_tcp_frame(towards_server(), {5, 443, {1}, {1}, wire::tcp_flag::ack, 9}, data),
        {.session = 9});
    lan->forward.filter([&](const frame& sent) {
        if (sent.has_data()) {
            const auto parts = fragments_of({sent.bytes().begin(), sent.bytes().end()}, up);
            for (const octets& each : {parts[1], stranger[0], parts[0], stranger[1]}) {
                lan->forward.inject(each);
            }
        }
        return sent.has_data() ? fate::drop : fate::pass;
    });
    wrap_links();
    const auto [near, far] = open(target);
    near.write(random_text(500));
    net.run_for(100ms);
    EXPECT_EQ(far.received, random_text(500));
    EXPECT_EQ(pipeline_count("reassembled"), 1);
    EXPECT_EQ(others, std::vector(stranger.begin(), stranger.end()));
}

TEST_F(in_pppoe, control_frames_pass_a_full_queue_but_a_flood_of_them_does_not) {
    config.ports[0].egress = {.rate = megabits(2), .aqm = aqm::algorithm::named("fifo").value()};
    start_wrapped();
    const auto control = [](std::initializer_list<uint32_t> halves) {
        octets made{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2};
        append(made, halves);
        made.resize(64);
        return made;
    };
    const std::vector<octets> first{control({0x8863, 0x1107, 0, 0}),
                                    control({0x8864, 0x1100, 7, 10, 0xc021, 0x0901, 8}),
                                    control({0x8100, 5, 0x8864, 0x1100, 7, 6, 0x8021, 0x0101, 4}),
                                    control({0x8864, 0x1100, 7, 6, 0xc223, 0x0301, 4}),
                                    control({0x8847, 0x0006, 0x40ff, 0x0000, 0xd1ff, 0x1000, 0x0007}),
                                    control({0x8847, 0x0006, 0x41ff, 0x1000, 0x0007})};
    for (int i = 0; i < 100; ++i) {
        wan->backward.inject(down.wrap(emulated::make_udp_frame(towards_client(), 9, 9, octets(1400))));
    }
    wan->backward.inject(control({0x8847, 0x0006, 0x41ff, 0, 0}));  // a pseudowire's data
    std::ranges::for_each(first, [&](const octets& each) { wan->backward.inject(each); });
    net.run_for(6ms);
    EXPECT_EQ(others, first);

    for (int i = 0; i < 2000; ++i) {
        wan->backward.inject(control({0x8864, 0x1100, 8, 10, 0xc021, 0x0901, 8}));
    }
    wan->backward.inject(first[1]);
    net.run_for(6ms);
    EXPECT_LT(others.size(), 50);
    EXPECT_EQ(others.back(), first[1]);
    EXPECT_GT(pipeline_count("control_frames_queued"), 1950);
}

// Each inner frame has MAC addresses that make it read as an ECN-capable IP header of the right length.
TEST_F(in_mpls, pseudowires_are_never_altered) {
    config.ports[0].egress = {.rate = megabits(1), .sce_boundary = true};
    start_wrapped();
    std::vector<octets> sent;
    for (const uint32_t type : {0x0800U, 0x0806U, 0x8100U, 0x86ddU, 0x8847U, 0x88e5U, 186U}) {
        for (const int version : {0, 4, 6}) {
            octets inner;
            append(inner, {0x60e0, 0, 160, 0x0640, 0x2001, 0x0db8, type, 0x4500, 186, 0, 0, 0x4006, 0x2001});
            inner.resize(200);
            if (version == 4) {
                wire::store32(inner.data(), 0x460e0000 | 200);
                wire::set_ipv4_checksum(inner.data(), 24);
            } else if (version == 0) {
                inner.insert(inner.begin(), 4, 0);  // a control word
            }
            octets plain{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0, 0};
            plain.insert(plain.end(), inner.begin(), inner.end());
            sent.push_back(wrapping{.labels = {label(55), label(56)}}.wrap(plain));
            wan->backward.inject(sent.back());
        }
    }
    net.run_for(1s);
    EXPECT_EQ(others, sent);
}

TEST_F(in_mpls, ipv6_whose_source_looks_like_an_ethertype_is_known_by_its_checksum) {
    near_settings = emulated::host_settings({{"2001:db8:800::2/64"}});
    far_settings = emulated::host_settings({{"2001:db8:800::9/64"}});
    start_wrapped();
    transfer("[2001:db8:800::9]:80");
    EXPECT_EQ(count("split"), 1);
}

TEST_F(in_mpls, a_record_whose_second_slot_is_damaged_still_opens) {
    start_wrapped();
    open(target);
    box->stop();
    for (split_entry& slot : split_record::entries_in(record)) {
        if (holds_flow(slot)) {
            slot.second_slot_at = 1'000'000;
        }
    }
    box->restart();
    EXPECT_EQ(count("orphans"), 1);
    EXPECT_EQ(std::ranges::count_if(split_record::entries_in(record), is_in_use), 1);
}

}  // namespace
}  // namespace aceline::service::test
