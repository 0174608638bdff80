// Links that follow a trace, or that aggregate.
#include <gmock/gmock.h>

#include "app/sim/read_trace.h"
#include "base/error.h"
#include "drivers/emulated/network.h"

namespace aceline::sim {
namespace {

using testing::ElementsAre;

// When each of `count` full frames arrives, in microseconds, if all are sent at `start`.
std::vector<int64_t> arrivals_over(emulated::link_settings way, int count, duration start = {}) {
    emulated::network net;
    emulated::raw_port& from = net.add_raw_port();
    emulated::raw_port& to = net.add_raw_port();
    way.rate = way.trace ? way.trace->mean() : way.rate;
    way.queue.buffer = 10s;
    net.connect(from, to, way);
    std::vector<int64_t> times;
    to.on_frame = [&](const emulated::frame&) { times.push_back((net.elapsed() + 500ns) / 1us); };
    net.run_for(start);
    for (int i = 0; i < count; ++i) {
        from.send(std::vector<uint8_t>(1514));
    }
    net.run_for(10s);
    EXPECT_EQ(net.shut_down(), 0);
    return times;
}

emulated::link_settings following(std::string_view trace) {
    return {.trace = std::make_shared<emulated::rate_trace>(parse_trace("trace", trace))};
}

TEST(medium, mahimahi_lines_each_deliver_a_frame_and_repeat) {
    EXPECT_THAT(arrivals_over(following("2\n2\n5\n10\n"), 6),
                ElementsAre(2000, 2000, 5000, 10000, 12000, 12000));
}

TEST(medium, opportunities_that_passed_unused_are_lost) {
    EXPECT_THAT(arrivals_over(following("2\n2\n5\n10\n"), 3, 13ms), ElementsAre(15000, 20000, 22000));
}

TEST(medium, a_rate_of_zero_holds_frames_and_loses_none) {
    for (const char* table :
         {"0,12.112,\n0.002,0,\n0.1,6.056,\n,,\n", "time_ms;kbps\r\n500;12112\r\n502;0\r\n600;6056",
          "# a comment\n0s, 12112kbit\n2ms, 0\n100ms, 6056kbit\n"}) {
        EXPECT_THAT(arrivals_over(following(table), 4), ElementsAre(1000, 2000, 102000, 104000)) << table;
    }
}

TEST(medium, an_aggregate_arrives_at_once_and_is_bounded_in_frames_and_in_time) {
    const bit_rate one_a_millisecond{12'112'000};
    EXPECT_THAT(arrivals_over({.rate = one_a_millisecond, .aggregation = {.frames = 2}}, 3),
                ElementsAre(2000, 2000, 3000));
    EXPECT_THAT(
        arrivals_over({.rate = one_a_millisecond, .aggregation = {.frames = 64, .longest = 2500us}}, 4),
        ElementsAre(3000, 3000, 3000, 4000));
}

TEST(medium, each_aggregate_waits_for_access) {
    const std::vector<int64_t> times =
        arrivals_over({.rate = {12'112'000}, .aggregation = {.frames = 2, .access_delay = 1ms}}, 800);
    EXPECT_NEAR(static_cast<double>(times.at(799)), 400 * 3000, 40'000);
}

TEST(trace_file, mistakes_name_the_line) {
    for (const auto& [text, expected] : {std::pair{"", "trace:1: a trace needs some length"},
                                         {"0\n0\n", "needs some length"},
                                         {"5\n4\n", "trace:2: the times must not go back"},
                                         {"5\n5.5\n", "trace:2: expected whole milliseconds"},
                                         {"0,1\n0,2\n", "trace:2: the times must rise"},
                                         {"0,1\n1,nan\n", "trace:2: a rate must be"},
                                         {"0,1\n1\n", "trace:2: expected a time and a rate"},
                                         {"0,1\n#N/A,2\n", "trace:2: '#N/A'"},
                                         {"0,0\n1,0\n", "a mean rate"}}) {
        try {
            parse_trace("trace", text);
            ADD_FAILURE() << text;
        } catch (const input_error& wrong) {
            EXPECT_THAT(wrong.what(), testing::HasSubstr(expected));
        }
    }
}

}  // namespace
}  // namespace aceline::sim
