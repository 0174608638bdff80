#include "app/remote.h"
#include "control/display.h"
#include "control/views.h"

namespace aceline::app {
namespace {

class stats_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"-a,--all", &all_, "Also show counters that are zero"}};
    }

    exit_status run() override {
        const std::string stats = ask("stats").result();
        control::print_lines(wants_json() ? std::vector{stats} : control::show_stats(stats, all_));
        return done;
    }

    bool all_ = false;
};

const bool stats_registered =
    register_command<stats_command>("stats", "Show the counters of a running appliance");

}  // namespace
}  // namespace aceline::app
