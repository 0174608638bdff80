#include <nlohmann/json.hpp>

#include "app/remote.h"
#include "app/report/text.h"

namespace aceline::app {
namespace {

class reload_command final : public remote_command {
    exit_status run() override {
        const std::string result = ask("reload").result();
        const bool changed = nlohmann::json::parse(result).at("changed");
        report::print_lines({wants_json() ? result
                             : changed    ? "reloaded"
                                          : "reloaded; no setting has changed"});
        return done;
    }
};

const bool reload_registered = register_command<reload_command>(
    "reload", "Have a running appliance apply its configuration file, keeping its flows");

}  // namespace
}  // namespace aceline::app
