#include "app/replay/replay.h"

#include <fmt/format.h>

#include <filesystem>
#include <iostream>
#include <nlohmann/json.hpp>

#include "app/command.h"
#include "app/replay/expectation.h"
#include "base/error.h"
#include "config/appliance.h"
#include "control/flows.h"

namespace aceline::app {
namespace {

using replay::replay_port;

void assign_files(std::string_view flag, const std::vector<std::string>& arguments,
                  const pipeline::settings& config, std::vector<replay_port>& ports,
                  std::string replay_port::* file) {
    std::vector<std::string_view> names;
    std::ranges::transform(config.ports, std::back_inserter(names),
                           [](const auto& port) -> std::string_view { return port.name; });
    for (const std::string& argument : arguments) {
        const size_t equals = argument.find('=');
        const auto port = std::ranges::find(names, argument.substr(0, equals));
        if (equals == std::string::npos || equals + 1 == argument.size() || port == names.end()) {
            throw input_error(fmt::format("{} {}: expected PORT=PCAP, where PORT is one of: {}", flag,
                                          argument, fmt::join(names, ", ")));
        }
        std::string& path = ports[port - names.begin()].*file;
        if (!path.empty()) {
            throw input_error(fmt::format("{} names port {} twice", flag, *port));
        }
        path = argument.substr(equals + 1);
    }
}

bool is_same_file(const std::string& one, const std::string& other) {
    std::error_code ignored;
    return std::filesystem::equivalent(one, other, ignored) ||
           std::filesystem::absolute(one, ignored).lexically_normal() ==
               std::filesystem::absolute(other, ignored).lexically_normal();
}

void refuse_shared_files(const std::vector<replay_port>& ports) {
    if (std::ranges::count(ports, "-", &replay_port::input) > 1) {
        throw input_error("--in: only one port can read standard input");
    }
    std::vector<std::string> in_use;
    for (const replay_port& port : ports) {
        in_use.insert(in_use.end(), {port.input, port.stored});
    }
    for (const replay_port& port : ports) {
        for (const auto& [flag, path] : {std::pair{"--out", port.output}, {"--both", port.both_ways}}) {
            if (path == "-") {
                throw input_error(fmt::format("{} needs a file: standard output carries the summary", flag));
            }
            const auto clashes = [&path = path](const std::string& other) {
                return is_same_file(path, other);
            };
            if (!path.empty() && path != "/dev/null" && std::ranges::any_of(in_use, clashes)) {
                throw input_error(fmt::format("{} would overwrite {}, which is also in use", flag, path));
            }
            in_use.push_back(path);
        }
    }
}

nlohmann::ordered_json replay_document(const pipeline::settings& config,
                                       const replay::replay_result& result) {
    nlohmann::ordered_json document = {{"seconds", to_seconds(result.elapsed)},
                                       {"flows", nlohmann::json::array()}};
    const auto add = [](nlohmann::ordered_json& to, const std::vector<counter_sample>& counters) {
        for (const counter_sample& counter : counters) {
            to[std::string(counter.group)][std::string(counter.name)] = counter.value;
        }
    };
    for (const service::flow_report& flow : result.flows) {
        std::string line;
        control::append_json(flow, line);
        document["flows"].push_back(nlohmann::ordered_json::parse(line));
    }
    for (size_t i = 0; i < config.ports.size(); ++i) {
        auto& port = document["ports"][config.ports[i].name];
        add(port, result.ports[i].counters);
        add(port, result.worker.ports[i].counters);
        add(port, result.worker.ports[i].egress.counters);
    }
    add(document["counters"], result.worker.counters);
    document["warnings"] = result.warnings;
    return document;
}

void print_replay_text(const pipeline::settings& config, const replay::replay_result& result) {
    const auto print = [](std::string_view owner, const std::vector<counter_sample>& counters,
                          bool drops_only) {
        for (const counter_sample& counter : counters) {
            if (counter.value != 0 && (!drops_only || counter.name.starts_with("drop_"))) {
                std::cout << fmt::format("{:<10} {:<24} {:>10}  {}\n", owner, counter.name, counter.value,
                                         counter.help);
            }
        }
    };
    for (size_t i = 0; i < config.ports.size(); ++i) {
        print(config.ports[i].name, result.ports[i].counters, false);
        print(config.ports[i].name, result.worker.ports[i].counters, true);
        print(config.ports[i].name, result.worker.ports[i].egress.counters, true);
    }
    print("worker", result.worker.counters, true);
    std::cout << fmt::format("{} flow{} in {:.3f} s of the captures' time\n", result.flows.size(),
                             result.flows.size() == 1 ? "" : "s", to_seconds(result.elapsed));
}

class replay_command final : public command {
public:
    std::vector<option> options() override {
        return {{"-c,--config", &config_file_, "The configuration; its devices are not touched", true},
                {"--in", &inputs_, "PORT=PCAP: what that port receives", true},
                {"--out", &outputs_, "PORT=PCAP: where what that port sends is written"},
                {"--both", &both_ways_, "PORT=PCAP: where both directions of that port are written"},
                {"--expect", &expected_,
                 "Exit 1 unless it holds: flows=1, NAME>=N, or PORT=PCAP for a stored output"},
                {"--seed", &seed_, "Chooses ISNs, source ports and random marks"},
                {"--linger", &linger_, "The most seconds that timers run after the last input"},
                {"--json", &json_, "Print flows and all counters as JSON"}};
    }

    exit_status run() override {
        constexpr double longest_linger = 1e6;
        if (!(linger_ <= longest_linger)) {
            throw input_error(fmt::format("--linger must be at most {:.0f} seconds", longest_linger));
        }
        const config::appliance appliance = config::load_appliance(config_file_);
        const pipeline::settings& config = appliance.pipeline;
        replay::replay_options wanted{.seed = seed_, .linger = from_seconds(linger_)};
        for (const config::device_settings& device : appliance.devices) {
            wanted.ports.push_back({.mac = device.mac});
        }
        assign_files("--in", inputs_, config, wanted.ports, &replay_port::input);
        assign_files("--out", outputs_, config, wanted.ports, &replay_port::output);
        assign_files("--both", both_ways_, config, wanted.ports, &replay_port::both_ways);
        std::vector<replay::expectation> comparisons;
        for (const std::string& text : expected_) {
            const replay::expectation each(text);
            if (each.is_equality() &&
                std::ranges::count(config.ports, each.name(), &pipeline::port_settings::name) != 0) {
                assign_files("--expect", {text}, config, wanted.ports, &replay_port::stored);
            } else {
                comparisons.push_back(each);
            }
        }
        refuse_shared_files(wanted.ports);
        return conclude(config, replay::run(config, wanted), comparisons);
    }

private:
    exit_status conclude(const pipeline::settings& config, const replay::replay_result& result,
                         const std::vector<replay::expectation>& comparisons) const {
        nlohmann::ordered_json document = replay_document(config, result);
        std::vector<std::string> problems;
        for (const replay::expectation& each : comparisons) {
            if (const std::optional<std::string> failure = each.failure_in(document)) {
                problems.push_back(*failure);
            }
        }
        for (size_t i = 0; i < config.ports.size(); ++i) {
            if (const std::optional<std::string>& difference = result.ports[i].difference) {
                problems.push_back(fmt::format("port {}: {}", config.ports[i].name, *difference));
            }
        }
        document["problems"] = problems;
        if (json_) {
            std::cout << document.dump(2, ' ', false, nlohmann::ordered_json::error_handler_t::replace)
                      << '\n';
        } else {
            print_replay_text(config, result);
        }
        for (const std::string& warning : result.warnings) {
            std::cerr << "warning: " << warning << '\n';
        }
        for (const std::string& problem : problems) {
            std::cerr << "FAILED: " << problem << '\n';
        }
        return problems.empty() ? done : failed;
    }

    std::string config_file_;
    std::vector<std::string> inputs_;
    std::vector<std::string> outputs_;
    std::vector<std::string> both_ways_;
    std::vector<std::string> expected_;
    uint64_t seed_ = 1;
    double linger_ = to_seconds(replay::replay_options{}.linger);
    bool json_ = false;
};

const bool replay_registered =
    register_command<replay_command>("replay", "Run a configuration on capture files in place of its ports");

}  // namespace
}  // namespace aceline::app
