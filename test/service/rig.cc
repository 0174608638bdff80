#include "test/service/rig.h"

#include "net/stack.h"
#include "service/host.h"
#include "tcp/stack.h"

namespace aceline::service::test {

wire::ip_address ip(std::string_view text) {
    return wire::parse_ip_address(text).value();
}

wire::ip_prefix prefix(std::string_view text) {
    return wire::parse_ip_prefix(text).value();
}

wire::endpoint at(std::string_view text) {
    return wire::parse_endpoint(text).value();
}

std::string random_text(size_t size) {
    random_source random(size);
    std::string text(size + 8, 0);
    for (size_t i = 0; i < size; i += 8) {
        wire::store_raw(reinterpret_cast<uint8_t*>(&text[i]), random.next());
    }
    text.resize(size);
    return text;
}

void stream::write(std::string_view text) {
    const std::string& kept = written_.emplace_back(text);
    for (wire::bytes rest(reinterpret_cast<const uint8_t*>(kept.data()), kept.size()); !rest.empty();) {
        const size_t length = std::min<size_t>(rest.size(), 60'000);
        leg.write(packet::slice::of_constant(rest.first(length)));
        rest = rest.subspan(length);
    }
}

void stream::on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) {
    for (const packet::slice& part : payload) {
        received.append(reinterpret_cast<const char*>(part.data()), part.size());
    }
}

stream& machine::connect(const wire::endpoint& to, std::optional<wire::ip_address> from,
                         const std::optional<tcp::syn_offer>& offer) {
    packet::path route = worker_.net().route_to(to.address).value();
    route.key.local_address = from.value_or(route.key.local_address);
    route.key.local_port = next_port++;
    route.key.remote_port = to.port;
    stream& opened = opened_.emplace_back(worker_.tcp(), profile);
    EXPECT_TRUE(opened.leg.connect(route, {.impersonate = offer}));
    return opened;
}

bool machine::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    if (std::ranges::count(silent, arrived.key.local_port) != 0) {
        return true;
    }
    if (!arrived.opens() || std::ranges::count(listening, arrived.key.local_port) == 0) {
        return false;
    }
    stream& taken = accepted.emplace_back(worker_.tcp(), profile);
    taken.leg.listen(arrived, reply);
    taken.leg.accept();
    if (on_accept) {
        on_accept(taken);
    }
    return true;
}

void rig::build(const pipeline::settings& far_end, emulated::node_options options) {
    client_node = &net.add_node(near_settings);
    box = &net.add_node(config, std::move(options));
    server_node = &net.add_node(far_end);
    lan = &net.connect(client_node->port(), box->port(0), {.delay = 5ms});
    wan = &net.connect(box->port(1), server_node->port(), {.delay = 5ms});
    client = &client_node->start<machine>(0);
    server = &server_node->start<machine>(0);
    net.run_for(1ms);
}

void rig::TearDown() {
    EXPECT_EQ(net.shut_down(), 0);
}

std::pair<stream&, stream&> rig::open(std::string_view to) {
    const size_t before = server->accepted.size();
    stream& near = client->connect(at(to));
    // Health checks are accepted too, but never complete.
    const auto far = [&] {
        return std::find_if(server->accepted.begin() + static_cast<ptrdiff_t>(before), server->accepted.end(),
                            [](const stream& each) { return each.established && !each.closed; });
    };
    if (!eventually([&] { return near.established && far() != server->accepted.end(); }, 30s)) {
        throw std::runtime_error("no connection to " + std::string(to));
    }
    return {near, *far()};
}

void rig::finish(stream& near, stream& far, size_t size) {
    const std::string up = random_text(size);
    const std::string down = random_text(size + 1);
    near.write(up);
    near.leg.shutdown();
    far.write(down);
    far.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed && far.closed; }, 120s));
    EXPECT_EQ(near.closed, close_reason::finished);
    EXPECT_EQ(far.closed, close_reason::finished);
    EXPECT_TRUE(far.received.ends_with(up));
    EXPECT_TRUE(near.received.ends_with(down));
}

void rig::expect_all_released(duration limit) {
    EXPECT_TRUE(eventually([&] { return box->flow_count() == 0; }, limit)) << box->flow_count();
    net.run_for(1s);
    EXPECT_EQ(count("half_open"), 0);
    EXPECT_EQ(count("flows_opened"), count("flows_finished") + count("flows_failed"));
    EXPECT_TRUE(eventually([&] { return net.buffers_in_use() == 0; })) << net.buffers_in_use();
    for (unsigned worker = 0; worker < box->worker_count(); ++worker) {
        for (const server_report& each : box->worker(worker).report().servers) {
            EXPECT_EQ(each.active, 0);
        }
    }
}

void rig::stop_reading(uint16_t below_port) {
    lan->forward.filter([below_port](frame& sent) {
        if (sent.tcp && sent.tcp->source_port < below_port) {
            sent.tcp->window = 0;
            sent.rewrite_tcp();
        }
        return fate::pass;
    });
}

void rig::forge_syns(const wire::endpoint& to, const wire::mac_address& through, uint32_t count) {
    for (const uint32_t end = forged_ + count; forged_ != end; ++forged_) {
        const std::array<uint8_t, 4> source{198, 18, 0, static_cast<uint8_t>(100 + forged_ / 60'000)};
        const emulated::addressing way{{through, {{2, 9, 9, 9, 9, 9}}},
                                       {wire::ip_address::load_v4(source.data()), to.address}};
        lan->forward.inject(emulated::make_tcp_frame(way, {static_cast<uint16_t>(1024 + forged_ % 60'000),
                                                           to.port,
                                                           {forged_},
                                                           {},
                                                           wire::tcp_flag::syn,
                                                           1000}));
    }
}

proxy_rig::proxy_rig() {
    config =
        emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"}, {"198.18.1.1/24", "2001:db8:1::1/64"}});
    config.services.listeners = {{"web", at(front), {}, proxy_settings{.servers = {at("198.18.1.2:80")}}}};
}

void proxy_rig::start(emulated::node_options options) {
    build(emulated::host_settings({{"198.18.1.2/24", "2001:db8:1::2/64"}}), std::move(options));
}

inline_rig::inline_rig() {
    config = emulated::host_settings({{}, {}});
    config.services.inline_mode = {.sides = {{{0}, {1}}}, .intercept = {{.ports = {{80, 80}}}}};
}

void inline_rig::start(emulated::node_options options) {
    if (record.empty()) {
        record.resize(split_flow_record_bytes(config.limits.flows, options.workers));
    }
    options.split_flow_record = record;
    build(far_settings, std::move(options));
}

}  // namespace aceline::service::test
