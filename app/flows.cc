#include <fmt/core.h>

#include "app/remote.h"
#include "app/report/reply.h"
#include "base/columns.h"

namespace aceline::app {
namespace {

table_row leg_row(table_row row, const report::reply& leg) {
    const auto figure = [&](const char* path) { return report::short_number(report::number_at(leg, path)); };
    row.insert(row.end(),
               {report::text_at(leg, "remote"), report::text_at(leg, "local"), report::text_at(leg, "state"),
                report::text_at(leg, "feedback"), report::text_at(leg, "congestion"),
                report::short_time(leg.at("rtt_seconds")), figure("/congestion_window"),
                figure("/send_window"), figure("/bytes_received"), figure("/bytes_acknowledged"),
                figure("/received/ce_packets"), figure("/reported/ce_packets"), figure("/retransmissions"),
                fmt::format("{}", fmt::join(leg.at("fallbacks").get<report::lines>(), ","))});
    return row;
}

// A row for each leg.
report::lines show_flows(const report::lines& flows) {
    std::vector<table_row> rows{{"SERVICE", "AGE", "LEG", "REMOTE", "LOCAL", "STATE", "FEEDBACK", "CC", "RTT",
                                 "CWND", "WINDOW", "IN", "OUT", "CE-IN", "CE-OUT", "RESENT", "FALL-BACK"}};
    for (const std::string& line : flows) {
        const report::reply flow = report::reply::parse(line);
        rows.push_back(
            leg_row({report::text_at(flow, "service"), report::short_time(flow.at("age_seconds")), "client"},
                    flow.at("client")));
        if (flow.contains("subscriber")) {
            rows.front().resize(rows.back().size());
            rows.front().emplace_back("SUBSCRIBER");
            rows.back().push_back(report::text_at(flow, "subscriber"));
        }
        if (flow.at("server").is_object()) {
            rows.push_back(leg_row({"", "", "server"}, flow.at("server")));
        }
    }
    return lay_out("<><<<<<<>>>>>>>><<", rows);
}

class flows_command final : public remote_command {
    std::vector<option> own_options() override {
        return {
            {"--service", &service_, "Only the flows of this service, or of `inline`"},
            {"--address", &address_, "Only those with an end at this address, or in this prefix"},
            {"--port", &port_, "Only those with an end at this TCP port"},
            {"--feedback", &feedback_, "Only those with a leg that has: accecn, classic or off"},
            {"--fallback", &fallback_, "Only those with a leg that took an ECN fall-back"},
            {"--subscriber", &subscriber_, "Only those of this circuit, or of the circuits below this node"},
            {"--sort", &sort_, "Largest first, by: age, bytes, rate, rtt, marks or retransmissions"},
            {"--leg", &leg_, "Sort by one leg alone: client, server, or access for the subscriber's"},
            {"-n,--limit", &limit_, "At most this many"}};
    }

    exit_status run() override {
        control::call flows = ask("flows", {{"service", {service_}},
                                            {"address", {address_}},
                                            {"port", {port_}},
                                            {"feedback", {feedback_}},
                                            {"fallback", {fallback_ ? "true" : ""}},
                                            {"subscriber", {subscriber_}},
                                            {"sort", {sort_}},
                                            {"leg", {leg_}},
                                            {"limit", {limit_}}});
        if (wants_json()) {
            print_json(flows);
        } else {
            print_table(flows);
        }
        return done;
    }

    static void print_json(control::call& flows) {
        bool any = false;
        flows.result([&](std::string_view flow) {
            fmt::print("{}\n{}", std::exchange(any, true) ? "," : R"({"flows":[)", flow);
        });
        fmt::print("{}]}}\n", any ? "\n" : R"({"flows":[)");
    }

    // In pages, so that a long list takes little memory.
    static void print_table(control::call& flows) {
        constexpr size_t flows_per_page = 1000;
        std::vector<std::string> page;
        flows.result([&](std::string_view flow) {
            if (page.size() == flows_per_page) {
                report::print_lines(show_flows(std::exchange(page, {})));
            }
            page.emplace_back(flow);
        });
        report::print_lines(show_flows(page));
    }

    std::string service_, address_, port_, feedback_, subscriber_, sort_, leg_, limit_;
    bool fallback_ = false;
};

const bool flows_registered = register_command<flows_command>(
    "flows", "List the flows of a running appliance, with the state of each leg");

}  // namespace
}  // namespace aceline::app
