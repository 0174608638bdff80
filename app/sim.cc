#include <fmt/format.h>

#include <nlohmann/json.hpp>
#include <numeric>
#include <optional>
#include <set>

#include "app/command.h"
#include "app/output_file.h"
#include "app/sim/simulation.h"
#include "app/sim/sweep.h"
#include "app/sim/topology.h"
#include "capture/writer.h"
#include "drivers/eal/memory_only.h"

namespace aceline::app {
namespace {

class sim_command final : public command {
public:
    std::vector<option> options() override {
        return {
            {"scenario", &file_, "A YAML scenario; without one, a built-in one runs"},
            {"--seed", &seed_, "Instead of the scenario's"},
            {"--sweep", &sweeps_, "KEY=VALUE,...: a run for each value of that key, such as access.delay"},
            {"--seeds", &seeds_, "Repeat each run with this many seeds, and give confidence intervals"},
            {"--json", &json_, "Print the results as JSON"},
            {"--samples", &samples_, "Add the samples over time to the JSON"},
            {"--report", &report_, "Also write an HTML page with plots to this file"},
            {"--pcap", &pcap_, "Also write the frames at one point to this file"},
            {"--pcap-at", &pcap_at_, "That point", false, {"client", "lan", "wan", "server"}},
            {"--example", &example_, "Print the built-in scenario, and run nothing"},
        };
    }

    exit_status run() override {
        if (example_) {
            std::fputs(std::string(sim::built_in_scenario()).c_str(), stdout);
            return done;
        }
        if (samples_ && !json_) {
            throw input_error("--samples: needs --json");
        }
        if (pcap_ == "-") {
            throw input_error("--pcap: the results go to standard output; name a file");
        }
        if (!sweeps_.empty() || seeds_) {
            return run_sweep();
        }
        const sim::scenario plan = read_plan({});
        for (const std::string& warning : plan.warnings) {
            std::fprintf(stderr, "%s: warning: %s\n", file_.c_str(), warning.c_str());
        }
        std::optional<output_file> page;
        if (!report_.empty()) {
            page.emplace(report_);
        }
        const sim::outcome found = simulate(plan);
        std::fputs((json_ ? sim::to_json(found, samples_) : sim::to_text(found)).c_str(), stdout);
        if (page) {
            page->write(sim::to_html(found, facts_of_run(found.setup)));
        }
        return found.problems().empty() ? done : failed;
    }

private:
    sim::scenario read_plan(const sim::overrides& changed) const {
        sim::scenario plan = file_.empty()
                                 ? sim::parse_scenario("built-in", sim::built_in_scenario(), changed)
                                 : sim::load_scenario(file_, changed);
        plan.seed = seed_.value_or(plan.seed);
        return plan;
    }

    std::vector<sim::scenario> read_plans(const report::sweep& table) const {
        std::vector<sim::scenario> plans;
        for (size_t point = 0; point < table.size(); ++point) {
            try {
                plans.push_back(read_plan(table.settings_at(point)));
            } catch (const input_error& wrong) {
                throw input_error(sweeps_.empty()
                                      ? wrong.what()
                                      : fmt::format("with {}: {}", table.label_at(point), wrong.what()));
            }
        }
        return plans;
    }

    exit_status run_sweep() const {
        constexpr uint64_t most_seeds = 10'000;
        const uint64_t seeds = seeds_.value_or(1);
        if (samples_ || !pcap_.empty()) {
            throw input_error("--samples and --pcap are for a single run, not for --sweep or --seeds");
        }
        if (seeds == 0 || seeds > most_seeds) {
            throw input_error(fmt::format("--seeds: must be from 1 to {}", most_seeds));
        }
        report::sweep table(sweeps_);
        std::vector<sim::scenario> plans = read_plans(table);
        std::optional<output_file> page;
        if (!report_.empty()) {
            page.emplace(report_);
        }
        // A pool of each size is kept.
        std::set<size_t> megabytes;
        std::ranges::transform(plans, std::inserter(megabytes, megabytes.end()), sim::megabytes_for);
        drivers::start_memory_only_eal(std::accumulate(megabytes.begin(), megabytes.end(), size_t{0}));
        const uint64_t first_seed = plans.front().seed;
        for (size_t point = 0; point < plans.size(); ++point) {
            fmt::print(stderr, "{} of {} {}\n", point + 1, plans.size(), table.label_at(point));
            for (uint64_t i = 0; i < seeds; ++i, ++plans[point].seed) {
                const sim::outcome found = sim::simulate(plans[point]);
                std::vector<std::string> problems = found.problems();
                for (std::string& problem : problems) {
                    problem.insert(0, fmt::format("seed {}: ", found.seed));
                }
                table.add_run(point, sim::figures_of(found), problems);
            }
        }
        nlohmann::ordered_json document{{"scenario", plans.front().name}, {"seed", first_seed}};
        document.update(table.json());
        const std::string text =
            json_ ? document.dump(2, ' ', false, nlohmann::ordered_json::error_handler_t::replace) + '\n'
                  : table.text();
        std::fputs(text.c_str(), stdout);
        if (page) {
            report::page sheet("aceline sim: a sweep of " + plans.front().name);
            table.add_to(sheet.add(facts_of_run({{"Devices", "emulated, on virtual time"}}))
                             .paragraph(plans.front().description));
            page->write(sheet.html());
        }
        return table.has_problems() ? failed : done;
    }

    sim::outcome simulate(const sim::scenario& plan) const {
        drivers::start_memory_only_eal(sim::megabytes_for(plan));
        if (pcap_.empty()) {
            return sim::simulate(plan);
        }
        capture::writer file(pcap_);
        sim::outcome found = sim::simulate(plan, [&](sim::topology& net) {
            const auto write = [&](const emulated::frame& seen) {
                file.write(instant{net.network().elapsed()}, seen.bytes());
            };
            emulated::link& link = pcap_at_ == "client" || pcap_at_ == "lan" ? net.access() : net.core();
            const bool at_lower_end = pcap_at_ == "client" || pcap_at_ == "wan";
            (at_lower_end ? link.forward : link.backward).watch_sent(write);
            (at_lower_end ? link.backward : link.forward).watch_delivered(write);
        });
        file.flush();
        return found;
    }

    std::string file_;
    std::optional<uint64_t> seed_;
    std::vector<std::string> sweeps_;
    std::optional<uint64_t> seeds_;
    bool json_ = false;
    bool samples_ = false;
    bool example_ = false;
    std::string report_;
    std::string pcap_;
    std::string pcap_at_ = "client";
};

const bool sim_registered = register_command<sim_command>(
    "sim", "Run clients, appliance and servers over emulated links, on virtual time");

}  // namespace
}  // namespace aceline::app
