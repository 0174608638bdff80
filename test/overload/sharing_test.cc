// One subscriber wants more buffers than there are, beside a neighbour. The limit on buffers, the numbers of
// flows and the fast rates are a tenth of those in docs/windows.md, unless ACELINE_FULL_SIZE is set.
#include <gtest/gtest.h>

#include <cstdlib>
#include <map>

#include "app/load/generator.h"
#include "drivers/emulated/network.h"
#include "tcp/receive/receive_window.h"

namespace aceline {
namespace {

uint32_t sized(uint32_t full) {
    return std::getenv("ACELINE_FULL_SIZE") != nullptr ? full : full / 10;
}

class sharing : public testing::Test {
protected:
    static constexpr uint16_t greedy_port = 81;
    static constexpr uint16_t neighbour_port = 80;

    void start(bit_rate greedy_plan) {
        pipeline::settings config = emulated::host_settings({{"198.18.0.1/24"}, {"198.18.1.1/24"}});
        config.limits.flows = config.limits.half_open = sized(20'000);
        config.limits.buffers = sized(tcp::limits{}.buffers);
        config.ports[0].egress.subscribers = {{*wire::parse_ip_prefix("198.18.0.2/32"), greedy_plan},
                                              {*wire::parse_ip_prefix("198.18.0.3/32"), neighbour_plan}};
        for (const uint16_t port : {neighbour_port, greedy_port}) {
            const service::proxy_settings onward{.servers = {{*wire::parse_ip_address("198.18.1.2"), port}}};
            config.services.listeners.push_back({std::to_string(port), front(port), {}, onward});
        }
        proxy = &net.add_node(config, {.poll_interval = 500us});
        emulated::ethernet_switch& hub = net.add_switch();
        greedy_link = &net.connect(greedy.port(), hub.add_port(), {.delay = 5ms});
        net.connect(neighbour.port(), hub.add_port(), {.delay = 5ms});
        net.connect(hub.add_port(), proxy->port(0), {});
        net.connect(proxy->port(1), server.port(), {.delay = 20ms});
    }
    void TearDown() override { EXPECT_EQ(net.shut_down(), 0); }

    static wire::endpoint front(uint16_t port) { return {*wire::parse_ip_address("198.18.0.1"), port}; }
    static pipeline::settings host(const char* address) {
        pipeline::settings config = emulated::host_settings({{address}});
        config.limits.flows = config.limits.half_open = sized(20'000);
        return config;
    }
    const load::client& begin(emulated::node& from, uint16_t port, load::client_settings traffic) {
        traffic.servers = {front(port)};
        traffic.talk.verify = false;
        servers.serve({.listen = {.port = port}, .talk = traffic.talk});
        return from.start<load::generator>(0).connect(traffic);
    }

    // The greedy subscriber's windows end where `allowed(age of the connection)` bytes of the stream do.
    void limit_reading(const std::function<uint64_t(duration)>& allowed) {
        greedy_link->forward.filter([this, allowed](emulated::frame& sent) {
            if (sent.tcp && !sent.tcp->has(wire::tcp_flag::syn | wire::tcp_flag::rst)) {
                const auto [first, began] =
                    readers_.try_emplace(sent.tcp->source_port, sent.tcp->ack, net.elapsed()).first->second;
                const uint64_t edge = allowed(net.elapsed() - began);
                const uint64_t window = edge - std::min<uint64_t>(edge, sent.tcp->ack.since(first));
                const uint8_t scale = tcp::receive_window::scale_for(tcp::profile{}.max_buffer);
                sent.tcp->window =
                    static_cast<uint16_t>(std::min<uint64_t>(sent.tcp->window, window >> scale));
                sent.rewrite_tcp();
            }
            return emulated::fate::pass;
        });
    }
    // The part of its plan that a new download of the neighbour gets, once it has started up.
    double neighbour_use() {
        const load::client& good = begin(neighbour, neighbour_port, {.talk = load::download()});
        net.run_for(1s);
        const uint64_t before = good.results().bytes_received;
        net.run_for(1s);
        EXPECT_EQ(good.results().failed(), 0);
        const double use = static_cast<double>(good.results().bytes_received - before) /
                           static_cast<double>(neighbour_plan.bytes_in(1s));
        RecordProperty("neighbour_use", std::to_string(use));
        RecordProperty("buffers_held", std::to_string(count("buffers_held")));
        return use;
    }
    uint64_t count(std::string_view name) const { return proxy->counter("tcp", name); }
    uint64_t refusals() const { return proxy->counter("service", "refused_no_memory"); }

    const bit_rate neighbour_plan = megabits(sized(120));
    emulated::network net{1, {.buffers = sized(131'070) + 1}};
    emulated::node& greedy = net.add_node(host("198.18.0.2/24"), {.poll_interval = 500us});
    emulated::node& neighbour = net.add_node(host("198.18.0.3/24"), {.poll_interval = 500us});
    emulated::node& server = net.add_node(host("198.18.1.2/24"), {.poll_interval = 500us});
    load::generator& servers = server.start<load::generator>(0);
    emulated::node* proxy = nullptr;
    emulated::link* greedy_link = nullptr;

private:
    std::map<uint16_t, std::pair<seq32, duration>> readers_;
};

TEST_F(sharing, paused_downloads_leave_a_neighbour_its_rate) {
    start(megabits(sized(1000)));
    limit_reading([](duration /*age*/) { return sized(10'000'000); });
    const load::client& paused =
        begin(greedy, greedy_port, {.talk = load::download(), .connections = 20, .per_second = 4});
    net.run_for(7s);
    EXPECT_GT(count("buffers_held"), count("buffers_limit") / 2);
    EXPECT_GT(neighbour_use(), 0.9);
    EXPECT_EQ(paused.results().failed(), 0);
    // First flights are not counted as promised, and they do not shrink with the limit.
    EXPECT_LE(count("drop_no_buffers"), 20 - sized(20));
}

TEST_F(sharing, many_downloads_on_a_slow_plan_get_nobody_refused) {
    start(megabits(2));
    const load::client& slow =
        begin(greedy, greedy_port, {.talk = load::download(), .connections = sized(1200)});
    net.run_for(5s);
    EXPECT_GT(neighbour_use(), 0.9);
    EXPECT_EQ(slow.results().established, sized(1200));
    EXPECT_EQ(slow.results().failed() + refusals(), 0);
}

TEST_F(sharing, only_the_subscriber_with_too_many_downloads_is_refused) {
    start(megabits(2));
    const uint32_t flows = sized(18'000);
    begin(greedy, greedy_port, {.talk = load::download(), .connections = flows, .per_second = flows / 2.0});
    net.run_for(5s);
    EXPECT_GT(refusals(), 0);
    EXPECT_GT(neighbour_use(), 0.9);
    EXPECT_LE(count("buffers_held"), count("buffers_limit"));
}

// Like Linux, each takes 128 KB at once, and then opens its window in steps of 64 KB.
TEST_F(sharing, steady_slow_readers_are_never_reset) {
    start(megabits(sized(1000)));
    limit_reading([](duration age) { return 65536 * (2 + age / 8s); });
    const load::client& readers =
        begin(greedy, greedy_port, {.talk = load::download(), .connections = sized(1500)});
    net.run_for(30s);
    EXPECT_EQ(readers.results().established, sized(1500));
    EXPECT_EQ(readers.results().failed() + count("reclaimed") + refusals(), 0);
    EXPECT_GE(readers.results().bytes_received, uint64_t{sized(1500)} * 8000 * 30);
    EXPECT_GT(neighbour_use(), 0.9);
}

TEST_F(sharing, a_stalled_flow_is_reset_only_when_another_needs_its_buffers) {
    start(megabits(sized(1000)));
    limit_reading([](duration /*age*/) { return sized(10'000'000); });
    const load::client& paused =
        begin(greedy, greedy_port, {.talk = load::download(), .connections = 20, .per_second = 4});
    // The last of these downloads may need the buffers of the first to get as far as its own pause.
    net.run_for(30s);
    const uint64_t for_its_own = count("reclaimed");
    EXPECT_LE(for_its_own, 1);
    net.run_for(30s);
    EXPECT_EQ(count("reclaimed"), for_its_own);

    pipeline::settings faster = proxy->settings();
    faster.ports[0].egress.subscribers[1].rate = megabits(sized(2000));
    proxy->reconfigure(faster);
    const load::client& good = begin(neighbour, neighbour_port, {.talk = load::download(sized(100'000'000))});
    ASSERT_TRUE(net.run_until([&] { return good.done(); }, 10s));
    EXPECT_EQ(good.results().completed, 1);
    EXPECT_GT(paused.results().failed(), for_its_own);
    EXPECT_LT(paused.results().failed(), 10);
}

}  // namespace
}  // namespace aceline
