#include <fmt/format.h>
#include <unistd.h>

#include <thread>

#include "app/remote.h"
#include "app/report/subscribers.h"
#include "app/top/screen.h"
#include "app/top/tree_view.h"
#include "app/top/view.h"
#include "base/error.h"
#include "config/values.h"

namespace aceline::app {
namespace {

class top_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"-i,--interval", &interval_text_, "Time between updates"},
                {"--subscribers", &on_tree_, "Begin with the page of nodes and circuits; Tab changes pages"},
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
        const top::screen_size usual{.columns = 80, .rows = 24};
        if (wants_json()) {
            const top::tree_sample tree = on_tree_ ? take_tree(usual.rows) : top::tree_sample{};
            fmt::print("{{\"stats\":{},\"flows\":[{}]{}}}\n", first.stats, fmt::join(first.flows, ","),
                       on_tree_ ? fmt::format(R"(,"subscribers":[{}],"nodes":[{}])",
                                              fmt::join(tree.circuits, ","), fmt::join(tree.nodes, ","))
                                : "");
        } else if (!once_ && isatty(STDOUT_FILENO) != 0 && isatty(STDIN_FILENO) != 0) {
            watch(first, interval);
        } else if (on_tree_) {
            report::print_lines(top::show_tree(take_tree(usual.rows), first_node_, usual));
        } else {
            std::this_thread::sleep_for(interval);
            report::print_lines(top::show_top(first, take_sample(), usual));
        }
        return done;
    }

    void watch(top::top_sample latest, duration interval) {
        const top::screen terminal;
        // The first view comes quickly.
        for (duration wait = 100ms; obey(terminal.wait_for_key(wait), terminal.size()); wait = interval) {
            if (on_tree_) {
                const top::tree_sample tree = take_tree(first_node_ + terminal.size().rows);
                terminal.show(top::show_tree(tree, first_node_, terminal.size()));
            } else {
                const top::top_sample earlier = std::exchange(latest, take_sample());
                terminal.show(top::show_top(earlier, latest, terminal.size()));
            }
        }
    }

    // Returns whether to go on.
    bool obey(top::key_press key, top::screen_size size) {
        using enum top::key_press;
        const size_t step = key == up || key == down ? 1 : std::max<size_t>(size.rows / 3, 1);
        if (key == up || key == page_up) {
            first_node_ -= std::min(first_node_, step);
        } else if (key == down || key == page_down) {
            first_node_ += step;
        } else if (key == other_page) {
            on_tree_ = !on_tree_;
        }
        return key != quit;
    }

    top::tree_sample take_tree(size_t rows) const {
        top::tree_sample sample;
        sample.result = ask("subscribers", {{"tree", {"true"}}, {"limit", {std::to_string(rows)}}})
                            .result([&](std::string_view entry) {
                                (report::is_node(entry) ? sample.nodes : sample.circuits).emplace_back(entry);
                            });
        return sample;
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
    bool on_tree_ = false;
    size_t first_node_ = 0;
};

const bool top_registered =
    register_command<top_command>("top", "Watch ports, workers, queues, the busiest flows and subscribers");

}  // namespace
}  // namespace aceline::app
