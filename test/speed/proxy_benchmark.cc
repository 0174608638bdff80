// Google Benchmark cases for the proxy's hot parts. `cycles` are the proxy's TSC cycles for each unit of
// work.
#include <benchmark/benchmark.h>

#include "drivers/eal/memory_only.h"
#include "test/speed/proxy_rig.h"

namespace aceline::speed {
namespace {

constexpr int warm_up_turns = 20'000;
constexpr int measured_turns = 100'000;

template <class Work>
void measure(benchmark::State& state, load::client_settings traffic, bool offload_checksums, Work work_done) {
    traffic.talk.verify = false;
    proxy_rig rig(traffic, offload_checksums);
    for (int i = 0; i < warm_up_turns; ++i) {
        rig.turn();
    }
    const double before = work_done(rig.client());
    uint64_t cycles = 0;
    while (state.KeepRunning()) {
        cycles += rig.turn();
    }
    const double work = work_done(rig.client()) - before;
    state.counters["cycles"] = static_cast<double>(cycles) / work;
    state.counters["per_poll"] = work / static_cast<double>(state.iterations());
}

void segment(benchmark::State& state) {
    measure(state, {.talk = load::download(), .connections = static_cast<uint32_t>(state.range(0))},
            state.range(1) != 0,
            [](const load::results& done) { return static_cast<double>(done.bytes_received) / 1448; });
}
BENCHMARK(segment)
    ->ArgNames({"flows", "offloaded"})
    ->ArgsProduct({{1, 100}, {1, 0}})
    ->Iterations(measured_turns);

void request(benchmark::State& state) {
    measure(state, {.talk = load::exchanges(100, 200), .connections = 64}, true,
            [](const load::results& done) { return static_cast<double>(done.exchanges); });
}
BENCHMARK(request)->Iterations(measured_turns);

void connection(benchmark::State& state) {
    measure(state, {.talk = load::exchanges(100, 200, 1), .connections = 64, .total = load::endless}, true,
            [](const load::results& done) { return static_cast<double>(done.completed); });
}
BENCHMARK(connection)->Iterations(measured_turns);

}  // namespace
}  // namespace aceline::speed

int main(int argc, char** argv) {
    benchmark::Initialize(&argc, argv);
    aceline::drivers::start_memory_only_eal();
    benchmark::RunSpecifiedBenchmarks();
    return 0;
}
