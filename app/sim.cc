#include <optional>

#include "app/command.h"
#include "app/output_file.h"
#include "app/sim/simulation.h"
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
        sim::scenario plan = file_.empty() ? sim::parse_scenario("built-in", sim::built_in_scenario())
                                           : sim::load_scenario(file_);
        plan.seed = seed_.value_or(plan.seed);
        std::optional<output_file> page;
        if (!report_.empty()) {
            page.emplace(report_);
        }
        const sim::outcome found = simulate(plan);
        std::fputs((json_ ? sim::to_json(found, samples_) : sim::to_text(found)).c_str(), stdout);
        if (page) {
            page->write(sim::to_html(found));
        }
        return found.problems().empty() ? done : failed;
    }

private:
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
