#include <gmock/gmock.h>
#include <spdlog/logger.h>
#include <spdlog/sinks/ostream_sink.h>

#include <nlohmann/json.hpp>
#include <sstream>

#include "app/report/text.h"
#include "app/top/view.h"
#include "base/error.h"
#include "control/flows.h"
#include "control/logging.h"
#include "control/statistics.h"

namespace aceline::control {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

request request_in(std::string_view line) {
    return parse_request(line, {"lan", "wan"});
}

service::flow_report flow_from(uint16_t port) {
    service::flow_report flow{.service = port % 2 == 0 ? "even" : "odd", .age = 1s};
    flow.client.key = {*wire::parse_ip_address("2001:db8:1111:2222:3333:4444:5555:6666"),
                       *wire::parse_ip_address("2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"), 80, port};
    flow.client.bytes_received = port * 7919 % 1000;
    return flow;
}

// The clients' ports of the flows that a request selects from a thousand, offered ten at a time.
std::vector<int> selected_by(std::string_view line) {
    std::stringstream lines;
    flow_selection selection(std::get<flows_request>(request_in(line)),
                             [&](std::string_view more) { lines << more; });
    for (uint16_t first = 1; first <= 1000; first += 10) {
        std::vector<service::flow_report> batch;
        for (uint16_t port = first; port < first + 10; ++port) {
            batch.push_back(flow_from(port));
        }
        batch[2].server = tcp::leg_report{.feedback = ecn::mode::classic};
        if (first == 501) {
            batch[2].server->fallbacks = {"one", "two"};
        }
        if (!selection.offer(batch)) {
            break;
        }
    }
    selection.finish();
    std::vector<int> ports;
    for (std::string flow; std::getline(lines, flow);) {
        const std::string remote = nlohmann::json::parse(flow).at("client").at("remote");
        ports.push_back(std::stoi(remote.substr(remote.rfind(':') + 1)));
    }
    return ports;
}

statistics two_workers_after(duration uptime, uint64_t count) {
    aqm::queue_report queue{.name = "classic", .counters = {{"aqm", "ce_marks", "Marks", count}}};
    queue.delay.add(3ms);
    const pipeline::port_report port{.counters = {{"port", "drop_bad_checksum", "Bad", count}},
                                     .egress = {.counters = {{"aqm", "ce_marks", "Marks", count},
                                                             {"aqm", "port_wait_ns", "Waits", 250'000'000}},
                                                .queues = {queue}}};
    const worker_statistics worker{
        .report = {.counters = {{"tcp", "resets", "Resets", count}}, .ports = {port}},
        .load = {.busy = uptime / 4, .total = uptime},
        .flows = 3};
    statistics state = combine({.ports = {{.name = "lan"}}}, {worker, worker},
                               {{.link_up = true, .counters = {{"nic", "rx_bytes", "Bytes", count * 1000}}}});
    state.uptime = uptime;
    return state;
}

TEST(request, arguments_are_typed_and_checked) {
    EXPECT_EQ(std::get<drain_request>(request_in(R"({"command":"drain","timeout":"2min"})")).timeout, 120s);
    EXPECT_THAT(std::get<capture_request>(request_in(R"({"command":"capture","port":"wan"})")).ports,
                ElementsAre(1));
    EXPECT_THAT([] { request_in(R"({"command":"flows","limt":1})"); },
                testing::ThrowsMessage<input_error>("limt: unknown key; did you mean 'limit'?"));
    for (const char* wrong :
         {"", "{", "[]", "GET / HTTP/1.1", R"({"command":"halt"})", R"({"command":{}})"}) {
        EXPECT_THROW(request_in(wrong), input_error) << wrong;
    }
}

TEST(flows, filters_apply_to_either_leg) {
    EXPECT_EQ(selected_by("{command: flows}").size(), 1000U);
    EXPECT_THAT(selected_by("{command: flows, service: even, limit: 3}"), ElementsAre(2, 4, 6));
    EXPECT_THAT(selected_by("{command: flows, port: 77, address: '2001:db8:aaaa::/48'}"), ElementsAre(77));
    EXPECT_THAT(selected_by("{command: flows, address: 198.18.0.0/15}"), ElementsAre());
    EXPECT_THAT(selected_by("{command: flows, feedback: classic, limit: 2}"), ElementsAre(3, 13));
    EXPECT_THAT(selected_by("{command: flows, fallback: true}"), ElementsAre(503));
}

TEST(flows, a_limit_keeps_the_head_of_the_whole_sorted_list) {
    std::vector<int> all = selected_by("{command: flows, sort: bytes}");
    ASSERT_EQ(all.size(), 1000U);
    EXPECT_TRUE(std::ranges::is_sorted(all, std::greater(), [](int port) { return port * 7919 % 1000; }));
    all.resize(7);
    EXPECT_EQ(selected_by("{command: flows, sort: bytes, limit: 7}"), all);
}

TEST(metrics, workers_are_summed_and_nothing_is_counted_twice) {
    const std::string text = to_metrics(two_workers_after(1s, 5));
    for (const char* line :
         {"\naceline_tcp_resets_total 10\n", "\naceline_flows 6\n",
          "\naceline_drops_total{port=\"lan\",stage=\"port\",reason=\"bad_checksum\"} 10\n",
          "\naceline_aqm_ce_marks_total{port=\"lan\",queue=\"classic\"} 10\n",
          "\naceline_aqm_port_wait_seconds_total{port=\"lan\"} 0.5\n", "le=\"0.002048\"} 0\n",
          "le=\"0.004096\"} 2\n"}) {
        EXPECT_THAT(text, HasSubstr(line));
    }
    EXPECT_THAT(text, testing::Not(HasSubstr("ce_marks_total{port=\"lan\"}")));
}

TEST(top, shows_rates_between_samples_and_fits_80_by_24) {
    top::top_sample earlier{.stats = to_json(two_workers_after(10s, 1000))};
    top::top_sample latest{.stats = to_json(two_workers_after(12s, 1500))};
    for (uint16_t port = 60000; port < 60100; ++port) {
        service::flow_report flow = flow_from(port);
        flow.service = std::string(63, 's');
        flow.client.feedback = ecn::mode::accecn_2014;
        flow.client.fallbacks = {"one"};
        flow.client.rtt = 12340us;
        flow.client.congestion_window = 1'230'000;
        append_json(flow, earlier.flows.emplace_back());
        flow.age += 2s;
        flow.client.bytes_acknowledged += port == 60042 ? 25'000'000 : 1000;
        flow.client.bytes_received += 1000;
        flow.client.reported.ce_packets += 24600;
        append_json(flow, latest.flows.emplace_back());
    }
    const std::vector<std::string> view = top::show_top(earlier, latest, {.columns = 80, .rows = 24});
    ASSERT_EQ(view.size(), 24U);
    EXPECT_THAT(view[1], HasSubstr("0: 25%  1: 25%"));
    EXPECT_THAT(view[4], testing::ContainsRegex("lan +up +2.00M .* 500 "));
    EXPECT_THAT(view[10], testing::ContainsRegex(":60042 .* 100M +4.00k +12.3ms +1.23M +12.3k$"));
    EXPECT_THAT(top::show_top(earlier, latest, {.columns = 10, .rows = 3}),
                testing::AllOf(testing::SizeIs(3), testing::Each(testing::SizeIs(10))));
}

TEST(display, figures_keep_three_digits_across_the_steps) {
    EXPECT_THAT((std::vector{report::short_number(999), report::short_number(999.6),
                             report::short_number(9996), report::short_number(999'600)}),
                ElementsAre("999", "1.00k", "10.0k", "1.00M"));
    EXPECT_THAT((std::vector{report::short_time(85e-6), report::short_time(0.9996), report::short_time(302),
                             report::short_time(90000)}),
                ElementsAre("85us", "1.00s", "5m02s", "1d01h"));
}

TEST(logging, a_flood_is_cut_short_and_its_size_reported) {
    std::ostringstream written;
    spdlog::logger log("test", rate_limited(std::make_shared<spdlog::sinks::ostream_sink_st>(written)));
    const auto now = spdlog::log_clock::now();
    for (int i = 0; i < 1000; ++i) {
        log.log(now, {}, spdlog::level::warn, "flood");
    }
    log.log(now + 1s, {}, spdlog::level::warn, "later");
    EXPECT_EQ(std::ranges::count(written.str(), '\n'), 202);
    EXPECT_THAT(written.str(), testing::ContainsRegex("800 messages were held back\n.*later"));
}

}  // namespace
}  // namespace aceline::control
