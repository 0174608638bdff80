#include <fmt/format.h>
#include <unistd.h>

#include <thread>

#include "app/remote.h"
#include "base/error.h"
#include "config/values.h"
#include "control/display.h"
#include "control/screen.h"
#include "control/views.h"

namespace aceline::app {
namespace {

class top_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"-i,--interval", &interval_text_, "Time between updates"},
                {"--once", &once_, "Print one view and exit, as it does without a terminal"}};
    }

    exit_status run() override {
        duration interval{};
        try {
            interval = config::value::time(100ms, 1h).parse(interval_text_);
        } catch (const config::bad_value& wrong) {
            throw input_error(std::string("--interval: ") + wrong.what());
        }
        const control::top_sample first = take_sample();
        if (wants_json()) {
            fmt::print("{{\"stats\":{},\"flows\":[{}]}}\n", first.stats, fmt::join(first.flows, ","));
        } else if (once_ || isatty(STDOUT_FILENO) == 0 || isatty(STDIN_FILENO) == 0) {
            std::this_thread::sleep_for(interval);
            control::print_lines(control::show_top(first, take_sample(), {.columns = 80, .rows = 24}));
        } else {
            watch(first, interval);
        }
        return done;
    }

    void watch(control::top_sample latest, duration interval) const {
        const control::screen terminal;
        // The first view comes quickly.
        for (duration wait = 100ms; !terminal.wait_for_quit(wait); wait = interval) {
            const control::top_sample earlier = std::exchange(latest, take_sample());
            terminal.show(control::show_top(earlier, latest, terminal.size()));
        }
    }

    control::top_sample take_sample() const {
        control::top_sample sample{.stats = ask("stats").result()};
        ask("flows", {{"sort", {"rate"}}, {"limit", {"500"}}}).result([&](std::string_view flow) {
            sample.flows.emplace_back(flow);
        });
        return sample;
    }

    std::string interval_text_ = "1s";
    bool once_ = false;
};

const bool top_registered =
    register_command<top_command>("top", "Watch ports, workers, queues and the busiest flows");

}  // namespace
}  // namespace aceline::app
