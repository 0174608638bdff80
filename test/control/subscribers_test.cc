#include <gmock/gmock.h>

#include <nlohmann/json.hpp>
#include <sstream>

#include "app/top/tree_view.h"
#include "base/columns.h"
#include "base/error.h"
#include "control/flows.h"
#include "control/statistics.h"

namespace aceline::control {
namespace {

using nlohmann::json;
using subscribers::down;
using subscribers::up;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::ThrowsMessage;

constexpr const char* odd_name = "\u5317\u533a \"e\u0301\"\\\x1b[2J\n\xe2\x80\xae\xe2\x80\xac";

instant fixed_clock() {
    return instant{100 * subscribers::epoch_length};
}

// The nodes are hill > north, and vale. Circuit N has 198.18.N/24. Those from 4 on are below vale.
class subscriber_view : public testing::Test {
protected:
    subscriber_view() {
        const subscribers::rate_pair plan{megabits(50), megabits(10)};
        subscribers::network all{.nodes = {{"hill"}, {"vale"}, {"north", 0, plan}}};
        all.circuits = {{"0", odd_name, {}, plan, 2}, {"1", "", {}, plan, 0}, {"vale", "", {}, plan}};
        all.circuits.push_back({odd_name, "", {}, plan});
        for (uint32_t i = 0; i < 200; ++i) {
            if (i >= 4) {
                all.circuits.push_back({std::to_string(i), "", {}, plan, 1});
            }
            all.prefixes.push_back({*wire::parse_ip_prefix("198.18." + std::to_string(i) + ".0/24"), i});
        }
        known_ = store_.update(std::make_shared<subscribers::network>(all));
        lists_ = open_lists(std::array{&store_}, {});
    }

    void carry(uint32_t circuit, uint64_t bytes, duration delay = {}) {
        subscribers::delay_bins delays;
        ++delays.counts[subscribers::delay_bins::bin_of(delay)];
        store_.add_traffic(known_->circuit_slots[circuit], down, subscribers::epoch_of(fixed_clock()) - 1,
                           {.bytes = bytes}, delays);
    }

    top::tree_sample list(json asked, std::vector<subscribers::address_report> busiest = {}) const {
        asked["command"] = "subscribers";
        std::stringstream lines;
        top::tree_sample sample;
        sample.result =
            list_subscribers(lists_, std::get<subscribers_request>(parse_request(asked.dump(), {})),
                             std::move(busiest), fixed_clock, [&](std::string_view more) { lines << more; });
        for (std::string line; std::getline(lines, line);) {
            (json::parse(line).at("kind") == "node" ? sample.nodes : sample.circuits).push_back(line);
        }
        return sample;
    }

    static std::vector<std::string> ids(const std::vector<std::string>& lines) {
        std::vector<std::string> found;
        std::ranges::transform(lines, std::back_inserter(found),
                               [](const std::string& line) { return json::parse(line).at("id"); });
        return found;
    }

    void set_rate(json asked) const {
        asked["command"] = "rate";
        override_rates(lists_, std::get<rate_request>(parse_request(asked.dump(), {})));
    }

    subscribers::store store_;
    std::shared_ptr<const subscribers::directory> known_;
    subscriber_lists lists_;
};

TEST_F(subscriber_view, the_worst_come_first_and_each_key_has_its_own_order) {
    carry(5, 9000);
    carry(6, 10, 40ms);
    store_.add_rtt(known_->circuit_slots[7], fixed_clock() - 90ms, fixed_clock());
    store_.add_segments(known_->circuit_slots[8], 1000, 100, fixed_clock());
    EXPECT_THAT(ids(list({{"limit", 5}}).circuits), ElementsAre("8", "7", "6", "0", "1"));
    for (const auto& [key, first] : std::map<std::string, std::string>{
             {"bytes", "5"}, {"rate", "5"}, {"use", "5"}, {"delay", "6"}, {"rtt", "7"}, {"loss", "8"}}) {
        EXPECT_THAT(ids(list({{"sort", key}, {"limit", 1}}).circuits), ElementsAre(first)) << key;
    }
}

TEST_F(subscriber_view, a_limit_keeps_the_head_of_the_whole_list) {
    for (uint32_t i = 0; i < 200; i += 2) {
        carry(i, i * 7919 % 1000);
    }
    std::vector<std::string> all = ids(list({{"sort", "bytes"}}).circuits);
    EXPECT_EQ(std::set(all.begin(), all.end()).size(), 200U);
    EXPECT_EQ(all.size(), 200U);
    all.resize(7);
    const top::tree_sample head = list({{"sort", "bytes"}, {"limit", 7}});
    EXPECT_EQ(ids(head.circuits), all);
    EXPECT_EQ(json::parse(head.result).at("circuit_count"), 200);
}

TEST_F(subscriber_view, an_id_shows_what_is_below_it_and_the_nodes_above_it) {
    EXPECT_THAT(ids(list({{"tree", true}}).nodes), ElementsAre("hill", "north", "vale"));
    EXPECT_THAT(ids(list({{"id", "hill"}}).circuits), ElementsAre("0", "1"));
    EXPECT_THAT(ids(list({{"id", "0"}}).nodes), ElementsAre("hill", "north"));
    EXPECT_THAT(ids(list({{"id", "198.18.1.77"}}).circuits), ElementsAre("1"));
    EXPECT_THAT(ids(list({{"id", odd_name}}).circuits), ElementsAre(odd_name));
    EXPECT_EQ(list({{"id", "vale"}}).circuits.size(), 197U);
    EXPECT_EQ(list({{"id", "vale"}, {"kind", "circuit"}}).circuits.size(), 1U);
    EXPECT_THAT([&] { list({{"id", "x\x1b"}}); },
                ThrowsMessage<input_error>(R"(there is no circuit or node 'x\x1b')"));
}

TEST_F(subscriber_view, an_override_is_checked_shown_and_cleared) {
    for (const auto& [asked, cause] : std::vector<std::pair<json, std::string>>{
             {{{"id", "vale"}, {"up", "1Mbit"}}, "both a circuit and a node"},
             {{{"id", "1"}, {"up", "7kbit"}}, "at least 8kbit"},
             {{{"id", "1"}}, "--clear"},
             {{{"id", "1"}, {"up", "1Mbit"}, {"clear", true}}, "--clear"},
             {{{"id", "198.18.1.1"}, {"clear", true}}, "there is no"}}) {
        const json wrong = asked;
        EXPECT_THAT([&] { set_rate(wrong); }, ThrowsMessage<input_error>(HasSubstr(cause)));
    }
    EXPECT_TRUE(store_.overrides().empty());
    set_rate({{"id", "vale"}, {"kind", "circuit"}, {"up", "1Mbit"}});
    const top::tree_sample changed = list({{"overridden", true}});
    ASSERT_EQ(changed.circuits.size() + changed.nodes.size(), 1U);
    const json circuit = json::parse(changed.circuits.at(0));
    EXPECT_EQ(circuit["up"]["limit_bps"], 1'000'000);
    EXPECT_EQ(circuit["up"]["plan_bps"], 10'000'000);
    EXPECT_EQ(circuit["down"]["overridden"], false);
    set_rate({{"id", "vale"}, {"kind", "circuit"}, {"clear", true}});
    EXPECT_TRUE(store_.overrides().empty());
}

TEST_F(subscriber_view, the_workers_busiest_addresses_are_merged) {
    const wire::ip_address one = *wire::parse_ip_address("198.19.0.1");
    const wire::ip_address other = *wire::parse_ip_address("2001:db8::1");
    const json result =
        json::parse(list({{"limit", 1}}, {{one, up, 4, 4}, {other, down, 6, 6}, {one, up, 3, 3}}).result);
    EXPECT_EQ(result["unmatched"]["busiest"], json::parse(R"([
        {"address": "198.19.0.1", "direction": "up", "bytes": 7},
        {"address": "2001:db8::1", "direction": "down", "bytes": 6}])"));
}

TEST_F(subscriber_view, metrics_have_every_node_and_a_bounded_number_of_circuits) {
    for (uint32_t i = 0; i < 200; ++i) {
        carry(i, 1000 - i, i == 199 ? 300ms : 0ms);
    }
    const subscriber_summary summary = summarize(lists_, fixed_clock);
    EXPECT_EQ(summary.notable.size(), subscriber_summary::circuits_by_each_measure + 1);
    const std::string text = to_metrics({}, summary);
    for (const char* line :
         {"\naceline_circuits_active 200\n", "\naceline_circuits_delayed 1\n", "{circuit=\"199\"",
          "\naceline_node_bytes_total{node=\"north\",parent=\"hill\",direction=\"down\"} 1000\n",
          "name=\"\u5317\u533a \\\"e\u0301\\\"\\\\\x1b[2J\\n"}) {
        EXPECT_THAT(text, HasSubstr(line));
    }
}

TEST_F(subscriber_view, flows_are_chosen_by_subscriber_and_sorted_by_one_leg) {
    const auto selected = [&](std::string_view line) {
        const auto leg = [](const char* peer, duration rtt) {
            return tcp::leg_report{.key = {.remote_address = *wire::parse_ip_address(peer)}, .rtt = rtt};
        };
        std::vector<service::flow_report> flows{
            {.client = leg("198.18.0.1", 2ms), .server = leg("198.19.0.1", 90ms)},
            {.client = leg("198.19.0.1", 1ms), .server = leg("198.18.1.1", 30ms)},
            {.client = leg("198.18.9.1", 5ms)}};
        std::stringstream lines;
        flow_selection selection(
            std::get<flows_request>(parse_request(line, {})), [&](std::string_view more) { lines << more; },
            lists_);
        selection.offer(flows);
        selection.finish();
        std::vector<std::string> circuits;
        for (std::string flow; std::getline(lines, flow);) {
            circuits.push_back(json::parse(flow).at("subscriber"));
        }
        return circuits;
    };
    EXPECT_THAT(selected("{command: flows, subscriber: hill}"), ElementsAre("0", "1"));
    EXPECT_THAT(selected("{command: flows, sort: rtt}"), ElementsAre("0", "1", "9"));
    EXPECT_THAT(selected("{command: flows, sort: rtt, leg: client}"), ElementsAre("9", "0", "1"));
    EXPECT_THAT(selected("{command: flows, sort: rtt, leg: access}"), ElementsAre("1", "9", "0"));
    EXPECT_THROW(selected("{command: flows, subscriber: none}"), input_error);
}

TEST_F(subscriber_view, the_page_of_top_fits_and_lines_up_whatever_the_names) {
    carry(0, 100'000'000, 20ms);
    size_t first_node = 9;
    const std::vector<std::string> view =
        top::show_tree(list({{"tree", true}}), first_node, {.columns = 80, .rows = 24});
    ASSERT_EQ(view.size(), 24U);
    EXPECT_EQ(first_node, 0U);
    EXPECT_THAT(view[5], testing::ContainsRegex("^  north +745M +50.0M +2..?\\..ms"));
    EXPECT_THAT(view[9], testing::StartsWith("0 \u5317\u533a"));
    for (size_t row = 8; row < view.size(); ++row) {
        EXPECT_EQ(display_width(view[row]), display_width(view[3])) << view[row];
        EXPECT_EQ(printable(view[row]), view[row]);
    }
    EXPECT_THAT(top::show_tree(list({}), first_node, {.columns = 5, .rows = 2}), testing::SizeIs(2));
}

TEST(columns, text_cannot_steer_the_terminal_and_is_measured_in_cells) {
    EXPECT_EQ(printable(odd_name), "\u5317\u533a \"e\u0301\"\\\\x1b[2J\\x0a\\u202e\\u202c");
    EXPECT_EQ(printable("\xc2\x9b \xff \xe5\x8c"), R"(\u009b \xff \xe5\x8c)");
    EXPECT_EQ(json_text("\xc2\x9b"), R"("\u009b")");
    EXPECT_THAT(lay_out("<>", {{"\u5317\u533a", "1"}, {"e\u0301", "22"}}),
                ElementsAre("\u5317\u533a   1", "e\u0301     22"));
    EXPECT_EQ(cut_to_width("\u5317\u533a\u5317", 5), "\u5317..");
}

}  // namespace
}  // namespace aceline::control
