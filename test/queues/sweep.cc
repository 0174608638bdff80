// Measures the queue targets at each rate and round-trip time. docs/queues.md summarises its output.
#include <fmt/format.h>

#include <CLI/CLI.hpp>

#include "drivers/eal/memory_only.h"
#include "test/queues/targets.h"

namespace aceline::queues {
namespace {

void print_row(const target& wanted, const path& where, int rounds) {
    const duration span = std::max(where.rtt, duration{20ms}) * rounds;
    const verdict result = measure(wanted, where, span, span);
    fmt::print("| {} | {} | {} | {:.1f}% | {:.2f} | {:.2f} | {} | {} |\n", wanted.scenario, where.megabits,
               where.rtt / 1ms, result.link_use * 100, to_seconds(result.mean_delay) * 1e3,
               to_seconds(result.p99_delay) * 1e3, result.remark, fmt::join(result.misses, ", "));
    std::fflush(stdout);
}

int sweep(int argc, char** argv) {
    std::string only;
    std::vector<uint64_t> rates{10, 100, 1000};
    std::vector<int> rtts{5, 20, 100};
    int rounds = 500;
    CLI::App options("Measures the queue targets over rates and round-trip times");
    options.add_option("--only", only, "Scenarios whose name contains this");
    options.add_option("--rates", rates, "Mbit/s")->check(CLI::PositiveNumber);
    options.add_option("--rtts", rtts, "ms")->check(CLI::PositiveNumber);
    options.add_option("--rounds", rounds, "Round trips (of 20 ms at least) to warm up, and then to measure")
        ->check(CLI::PositiveNumber);
    CLI11_PARSE(options, argc, argv);

    drivers::start_memory_only_eal();
    fmt::print(
        "| Scenario | Mbit/s | RTT, ms | Link use | Mean, ms | p99, ms | | Missed "
        "|\n|---|--:|--:|--:|--:|--:|---|---|\n");
    for (const target& wanted : all_targets()) {
        for (const uint64_t rate : rates) {
            for (const int rtt : rtts) {
                if (wanted.scenario.find(only) != std::string_view::npos) {
                    print_row(wanted, {rate, 1ms * rtt}, rounds);
                }
            }
        }
    }
    return 0;
}

}  // namespace
}  // namespace aceline::queues

int main(int argc, char** argv) try {
    return aceline::queues::sweep(argc, argv);
} catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
}
