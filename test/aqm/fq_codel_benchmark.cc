// TSC cycles to enqueue and dequeue one frame, with the shaper on and every flow's queue in use.
#include <benchmark/benchmark.h>
#include <rte_cycles.h>

#include <numeric>

#include "base/random.h"
#include "drivers/eal/memory_only.h"
#include "test/aqm/frames.h"

namespace aceline::aqm::test {
namespace {

constexpr size_t burst = 32;

// Each frame that leaves is queued again for the next flow in a fixed order, so the backlog stands and the
// flow's state is cold. The frame's headers are read outside the count, since in the appliance the stage
// before has just written or parsed them.
void fq_codel(benchmark::State& state) {
    const auto flows = static_cast<uint32_t>(state.range(0));
    settings config = shaped("fq-codel", megabits(100'000));
    const uint32_t backlog = flows * 5 / 2;
    config.limit = backlog + burst;
    config.flows = static_cast<uint32_t>(state.range(1));
    packet::pool buffers({.buffers = config.limit + 1024});
    egress queue(config, make_shared_budget(), 1);
    instant now{1s};
    uint32_t next_flow = 0;
    const auto next_hash = [&] {
        next_flow = next_flow + 1 == flows ? 0 : next_flow + 1;
        return static_cast<uint32_t>(random_source(next_flow).next());
    };
    for (uint32_t i = 0; i < backlog; ++i) {
        queue.enqueue(make_frame(buffers, {.length = 1514, .ecn = ecn_codepoint::ect0}), next_hash(), now);
    }

    std::vector<double> cycles;  // for one frame, in each burst
    std::array<rte_mbuf*, burst> out{};
    std::array<uint32_t, burst> hashes{};
    for ([[maybe_unused]] const auto iteration : state) {
        now += config.rate.time_for(burst * 1514) + 1ns;
        const uint64_t before_dequeue = rte_rdtsc_precise();
        const size_t count = queue.dequeue(out, now);
        const uint64_t dequeuing = rte_rdtsc_precise() - before_dequeue;
        for (size_t i = 0; i < count; ++i) {
            benchmark::DoNotOptimize(*packet::data_of(*out[i]) + 1);
            hashes[i] = next_hash();
        }
        const uint64_t before_enqueue = rte_rdtsc_precise();
        for (size_t i = 0; i < count; ++i) {
            queue.enqueue(packet::buffer(out[i]), hashes[i], now);
        }
        cycles.push_back(static_cast<double>(dequeuing + rte_rdtsc_precise() - before_enqueue) /
                         static_cast<double>(count));
    }
    std::ranges::sort(cycles);
    state.counters["mean_cycles"] =
        std::reduce(cycles.begin(), cycles.end()) / static_cast<double>(cycles.size());
    state.counters["median_cycles"] = cycles[cycles.size() / 2];
    state.counters["backlog"] = static_cast<double>(queue.report().value("backlog_packets"));
}
BENCHMARK(fq_codel)
    ->ArgNames({"flows", "queues"})
    ->Args({100, 16384})
    ->Args({10'000, 16384})
    ->Args({10'000, 1 << 18});

}  // namespace
}  // namespace aceline::aqm::test

int main(int argc, char** argv) {
    benchmark::Initialize(&argc, argv);
    aceline::drivers::start_memory_only_eal();
    benchmark::RunSpecifiedBenchmarks();
    return 0;
}
