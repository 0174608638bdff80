#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "app/remote.h"

namespace aceline::app {
namespace {

class upgrade_command final : public remote_command {
    exit_status run() override {
        control::call upgrade = ask("upgrade");
        upgrade.wait_without_limit();
        const std::string result = upgrade.result();
        const nlohmann::json outcome = nlohmann::json::parse(result);
        const size_t lost = outcome.at("flows_lost");
        if (wants_json()) {
            fmt::print("{}\n", result);
        } else {
            fmt::print("upgraded to {}; flows kept: {}, lost: {}; pause: {:.0f} ms\n",
                       outcome.at("version").get<std::string>(), outcome.at("flows").get<size_t>(), lost,
                       outcome.at("pause_seconds").get<double>() * 1e3);
        }
        return lost == 0 ? done : failed;
    }
};

const bool upgrade_registered = register_command<upgrade_command>(
    "upgrade", "Have a running appliance become the program now at its path, keeping its flows");

}  // namespace
}  // namespace aceline::app
