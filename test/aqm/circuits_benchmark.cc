// TSC cycles to enqueue and dequeue one frame, with 10,000 busy circuits under three levels of nodes, and
// with the same frames in one flat fq-codel. The two take turns, so that both meet the same disturbances.
#include <benchmark/benchmark.h>
#include <rte_cycles.h>

#include "drivers/eal/large_pages.h"
#include "drivers/eal/memory_only.h"
#include "subscribers/store.h"
#include "test/aqm/frames.h"

namespace aceline::aqm::test {
namespace {

constexpr uint32_t busy_circuits = 10'000;
constexpr uint32_t frames_each = 3;
constexpr bit_rate total_rate = megabits(40'000);

wire::ip_address address_of_circuit(uint32_t number) {
    const std::array<uint8_t, 4> bytes{198, 18, static_cast<uint8_t>(number >> 8),
                                       static_cast<uint8_t>(number)};
    return wire::ip_address::load_v4(bytes.data());
}

// 4 regions, of 10 sites, of 10 access points, of 25 circuits. Either the plans or the nodes are the limit.
circuit_source tree_of_circuits(bool nodes_are_full) {
    const auto plans = std::make_shared<subscribers::network>();
    const auto add_node = [&](uint32_t parent, uint64_t how_many) {
        const bit_rate rate{total_rate.bits_per_second / how_many *
                            (nodes_are_full && how_many == 400 ? 1 : 2)};
        plans->nodes.push_back({std::to_string(plans->nodes.size()), parent, {rate, rate}});
        return static_cast<uint32_t>(plans->nodes.size() - 1);
    };
    const bit_rate plan{total_rate.bits_per_second / busy_circuits * (nodes_are_full ? 5 : 1)};
    for (uint32_t i = 0, region = 0, site = 0, access_point = 0; i < busy_circuits; ++i) {
        region = i % 2500 == 0 ? add_node(subscribers::no_parent, 4) : region;
        site = i % 250 == 0 ? add_node(region, 40) : site;
        access_point = i % 25 == 0 ? add_node(site, 400) : access_point;
        plans->circuits.push_back(
            {.id = std::to_string(i), .greatest = {plan, plan}, .parent = access_point});
        plans->prefixes.push_back({{address_of_circuit(i), 32}, i});
    }
    auto circuits = std::make_shared<subscribers::store>();
    return {circuits, circuits->update(plans)};
}

// Each frame that leaves is queued again, so the backlog stands. Its mbuf and headers are read outside the
// count, since in the appliance the stage before has just written or parsed them.
class standing_queue {
public:
    standing_queue(bit_rate rate, const circuit_source& circuits)
        : queue_(prepare_egress({.rate = rate, .target = 50ms, .limit = busy_circuits * frames_each + 64},
                                *budget_, circuits),
                 budget_, 1, drivers::large_page_memory()) {
        for (uint32_t i = 0; i < busy_circuits * frames_each; ++i) {
            const uint32_t circuit = i * 7919 % busy_circuits;
            packet::buffer frame = make_frame(
                buffers_,
                {.length = 1514, .ecn = ecn_codepoint::ect0, .destination = address_of_circuit(circuit)});
            const auto hash = frame->hash.usr = static_cast<uint32_t>(random_source(circuit).next());
            queue_.enqueue(std::move(frame), hash, now_ += total_rate.time_for(1514) / frames_each);
        }
    }

    double cycles_for_each(size_t frames) {
        std::array<rte_mbuf*, 32> out{};
        uint64_t cycles = 0;
        size_t done = 0;
        while (done < frames) {
            now_ += total_rate.time_for(out.size() * 1514);
            for (size_t count = out.size(); count == out.size(); done += count) {
                const uint64_t began = rte_rdtsc_precise();
                count = queue_.dequeue(out, now_);
                cycles += rte_rdtsc_precise() - began;
                for (const rte_mbuf* frame : std::span(out).first(count)) {
                    benchmark::DoNotOptimize(packet::data_of(*frame)[12] + frame->tso_segsz);
                }
                const uint64_t resumed = rte_rdtsc_precise();
                queue_.enqueue_forwarded(std::span(out).first(count), now_);
                cycles += rte_rdtsc_precise() - resumed;
            }
        }
        return static_cast<double>(cycles) / static_cast<double>(done);
    }

private:
    packet::pool buffers_{{.buffers = busy_circuits * frames_each + 1024}};
    std::shared_ptr<shared_budget> budget_ = make_shared_budget();
    egress queue_;
    instant now_{1s};
};

void circuits_against_flat(benchmark::State& state) {
    standing_queue flat(total_rate, {});
    standing_queue tree({2 * total_rate.bits_per_second}, tree_of_circuits(state.range(0) != 0));
    std::array<std::vector<double>, 2> cycles;
    for ([[maybe_unused]] const auto iteration : state) {
        for (standing_queue* queue : {&flat, &tree}) {
            queue->cycles_for_each(size_t{2} * busy_circuits);  // the other has emptied the cache
            cycles[queue == &flat ? 0 : 1].push_back(queue->cycles_for_each(size_t{2} * busy_circuits));
        }
    }
    const auto median = [](std::vector<double>& all) {
        std::ranges::sort(all);
        return all[all.size() / 2];
    };
    state.counters["flat_cycles"] = median(cycles[0]);
    state.counters["tree_cycles"] = median(cycles[1]);
    state.counters["ratio"] = median(cycles[1]) / median(cycles[0]);
}
BENCHMARK(circuits_against_flat)->ArgName("nodes_are_full")->Arg(0)->Arg(1)->Iterations(101);

}  // namespace
}  // namespace aceline::aqm::test

int main(int argc, char** argv) {
    benchmark::Initialize(&argc, argv);
    aceline::drivers::start_memory_only_eal();
    benchmark::RunSpecifiedBenchmarks();
    return 0;
}
