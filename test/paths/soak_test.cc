#include "tcp/stack.h"
#include "test/paths/paths.h"

namespace aceline::sim {
namespace {

// Every connection has its own offset on the timestamp clock, so some of many wrap within a day. The bulk
// flow moves more than 2^32 bytes; jumbo frames keep that quick.
std::string a_day_of_traffic() {
    std::string yaml = R"(
duration: 24h
sample_interval: 1h
poll_interval: 500us
profiles:
  default: {timeouts: {keepalive: 20min, connect: 5min, unresponsive: 20min, half_closed: 20min}}
  classic: {feedback: classic, timeouts: {keepalive: 20min, connect: 5min, unresponsive: 20min, half_closed: 20min}}
  l4s: {congestion: prague, ecn_plus_plus: true,
        timeouts: {keepalive: 20min, connect: 5min, unresponsive: 20min, half_closed: 20min}}
appliance: {role: proxy, workers: 2, client: l4s, lan: {egress: {rate: 500Mbit, aqm: dualpi2}}}
access: {port_mtu: 9000, delay: 2ms}
core: {port_mtu: 9000, delay: 5ms}
flows:
  - {name: bulk, request: 100, response: 3300KB, pause: 1min, client: l4s}
  - {name: quiet, request: 300, response: 300, pause: 30min, connections: 150, server: classic}
  - {name: churn, request: 200, response: 12KB, exchanges: 2, connections: 20, total: endless, per_second: 0.2}
changes:
)";
    const std::array weather{"loss: 1%, reorder: 0%, duplicate: 0%, ack_thinning: 1",
                             "loss: 0%, reorder: 2%, duplicate: 1%, ack_thinning: 1",
                             "loss: 0.2%, reorder: 0%, duplicate: 0%, ack_thinning: 4",
                             "loss: 0%, reorder: 0%, duplicate: 0%, ack_thinning: 1"};
    for (size_t hour = 1; hour < 24; ++hour) {
        const char* link = hour % 2 == 0 ? "access" : "core";
        yaml += fmt::format("  - {{at: {}h, {}: {{outage: true}}}}\n", hour, link);
        yaml += fmt::format("  - {{at: {}s, {}: {{outage: false, {}}}}}\n", hour * 3600 + 8, link,
                            weather[hour / 2 % weather.size()]);
    }
    return yaml;
}

TEST(soak, a_day_of_churn_across_sequence_and_timestamp_wraps) {
    wrap_counter sequence_numbers;
    wrap_counter timestamps;
    std::vector<size_t> memory_by_hour;
    const outcome found = run_well(a_day_of_traffic(), [&](topology& net) {
        for (emulated::channel* way : {&net.access().forward, &net.access().backward, &net.core().backward}) {
            way->watch_sent([&](const emulated::frame& sent) {
                if (sent.tcp && sent.tcp->options.has(wire::tcp_option::timestamps)) {
                    sequence_numbers.see(sent, sent.tcp->seq.raw);
                    timestamps.see(sent, sent.tcp->options.timestamp);
                }
            });
        }
        for (duration at = 45min; at < 24h; at += 1h) {
            net.network().after(at, [&] {
                memory_by_hour.push_back(net.appliance()->worker().tcp().memory().bytes_in_use());
            });
        }
    });
    EXPECT_EQ(found.length, 24h);
    EXPECT_GE(sequence_numbers.wraps(), 2);
    EXPECT_GE(timestamps.wraps(), 2);
    EXPECT_GT(found.flow("bulk").client.bytes_received, uint64_t{1} << 32);
    EXPECT_GT(found.flow("churn").client.completed, 17'000);
    EXPECT_EQ(found.flow("quiet").client.exchanges, 150 * 48);
    for (const flow_outcome& flow : found.flows) {
        for (const flow_sample& hour : flow.samples) {
            EXPECT_GT(hour.goodput, 0) << flow.name << " stalled";
        }
    }
    EXPECT_LT(std::ranges::max(memory_by_hour), 2 * memory_by_hour.front());
}

}  // namespace
}  // namespace aceline::sim
