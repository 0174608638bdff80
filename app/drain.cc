#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "app/remote.h"

namespace aceline::app {
namespace {

class drain_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"-t,--timeout", &timeout_, "How long the flows may take; those still open are then reset"},
                {"--no-wait", &no_wait_, "Return at once, while the appliance drains"}};
    }

    exit_status run() override {
        control::call drain =
            ask("drain", {{"timeout", {timeout_}}, {"wait", {no_wait_ ? "false" : "true"}}});
        drain.wait_without_limit();
        const std::string result = drain.result();
        const nlohmann::json counts = nlohmann::json::parse(result);
        const size_t flows = counts.at("flows");
        if (wants_json()) {
            fmt::print("{}\n", result);
        } else if (no_wait_) {
            fmt::print("draining; open flows: {}\n", flows);
        } else {
            fmt::print("drained; flows that were open: {}, reset: {}\n", flows,
                       counts.at("flows_reset").get<size_t>());
            if (counts.contains("flows_not_reset")) {
                fmt::print("not reset, since a port had no link or took no frames: {}\n",
                           counts.at("flows_not_reset").get<size_t>());
            }
        }
        return done;
    }

    std::string timeout_ = "60s";
    bool no_wait_ = false;
};

const bool drain_registered = register_command<drain_command>(
    "drain", "Have a running appliance take no new flows, and exit after the last");

}  // namespace
}  // namespace aceline::app
