#include <fmt/format.h>
#include <unistd.h>

#include <thread>

#include "app/remote.h"
#include "app/report/text.h"
#include "app/top/screen.h"
#include "app/top/view.h"
#include "base/error.h"
#include "config/values.h"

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
        const top::top_sample first = take_sample();
        if (wants_json()) {
            fmt::print("{{\"stats\":{},\"flows\":[{}]}}\n", first.stats, fmt::join(first.flows, ","));
        } else if (once_ || isatty(STDOUT_FILENO) == 0 || isatty(STDIN_FILENO) == 0) {
            std::this_thread::sleep_for(interval);
            report::print_lines(top::show_top(first, take_sample(), {.columns = 80, .rows = 24}));
        } else {
            watch(first, interval);
        }
        return done;
    }

    void watch(top::top_sample latest, duration interval) const {
        const top::screen terminal;
        // The first view comes quickly.
        for (duration wait = 100ms; !terminal.wait_for_quit(wait); wait = interval) {
            const top::top_sample earlier = std::exchange(latest, take_sample());
            terminal.show(top::show_top(earlier, latest, terminal.size()));
        }
    }

    top::top_sample take_sample() const {
        top::top_sample sample{.stats = ask("stats").result()};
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
