#include <fmt/core.h>

#include "app/remote.h"
#include "control/display.h"
#include "control/views.h"

namespace aceline::app {
namespace {

class flows_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"--service", &service_, "Only the flows of this service, or of `inline`"},
                {"--address", &address_, "Only those with an end at this address, or in this prefix"},
                {"--port", &port_, "Only those with an end at this TCP port"},
                {"--feedback", &feedback_, "Only those with a leg that has: accecn, classic or off"},
                {"--fallback", &fallback_, "Only those with a leg that took an ECN fall-back"},
                {"--sort", &sort_, "Largest first, by: age, bytes, rate, rtt, marks or retransmissions"},
                {"-n,--limit", &limit_, "At most this many"}};
    }

    exit_status run() override {
        control::call flows = ask("flows", {{"service", {service_}},
                                            {"address", {address_}},
                                            {"port", {port_}},
                                            {"feedback", {feedback_}},
                                            {"fallback", {fallback_ ? "true" : ""}},
                                            {"sort", {sort_}},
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
                control::print_lines(control::show_flows(std::exchange(page, {})));
            }
            page.emplace_back(flow);
        });
        control::print_lines(control::show_flows(page));
    }

    std::string service_, address_, port_, feedback_, sort_, limit_;
    bool fallback_ = false;
};

const bool flows_registered = register_command<flows_command>(
    "flows", "List the flows of a running appliance, with the state of each leg");

}  // namespace
}  // namespace aceline::app
