// Google Benchmark cases for the data structures, small and large. Times are for one packet.
#include <benchmark/benchmark.h>
#include <rte_hash.h>

#include <deque>

#include "tcp/open/time_wait.h"
#include "tcp/receive/reassembly.h"
#include "tcp/recovery/scoreboard.h"

namespace aceline::speed {
namespace {

constexpr std::array<uint8_t, 1448> full_payload{};

constexpr seq32 start_of(uint32_t segment) {
    return {segment * uint32_t{full_payload.size()}};
}

// Every other segment of the flight is lost, found, sent again and acknowledged.
void scoreboard_with_half_lost(benchmark::State& state) {
    const auto segments = static_cast<uint32_t>(state.range(0));
    block_pool memory;
    while (state.KeepRunningBatch(segments)) {
        tcp::flight records(memory);
        for (uint32_t i = 0; i < segments; ++i) {
            records.push(packet::slice::of_constant(full_payload), start_of(i), instant{});
        }
        tcp::scoreboard board(records, memory);
        tcp::delivery delivered;
        packet::release_batch done;
        for (uint32_t i = 1; i < segments; i += 2) {
            for (uint32_t block = i - std::min(i - 1, 4U); block <= i; block += 2) {
                board.sack({start_of(block), start_of(block + 1)}, {instant{1s}, 1s}, delivered);
            }
            board.detect_losses(instant{1s}, 0s);
            board.note_resent(board.next_lost(), instant{1s});
        }
        for (uint32_t i = 2; i <= segments; i += 2) {
            board.acknowledge(start_of(i), {instant{2s}, 1s}, delivered, done);
            board.detect_losses(instant{2s}, 0s);
        }
    }
}
BENCHMARK(scoreboard_with_half_lost)->Arg(1000)->Arg(100'000);

void reassembly_with_half_lost(benchmark::State& state) {
    const auto segments = static_cast<uint32_t>(state.range(0));
    block_pool memory;
    while (state.KeepRunningBatch(segments)) {
        tcp::reassembly queue(memory);
        for (const uint32_t first : {1U, 0U}) {
            for (uint32_t i = first; i < segments; i += 2) {
                packet::slice payload = packet::slice::of_constant(full_payload);
                queue.insert(start_of(i), {&payload, 1});
                benchmark::DoNotOptimize(queue.take_from(start_of(first == 0 ? i : 0)).size());
                wire::tcp_options options;
                queue.describe(options, 3);
            }
        }
    }
}
BENCHMARK(reassembly_with_half_lost)->Arg(1000)->Arg(100'000);

void checksum(benchmark::State& state) {
    const std::vector<uint8_t> payload(1448, 7);
    while (state.KeepRunning()) {
        benchmark::DoNotOptimize(wire::sum_of(payload));
    }
}
BENCHMARK(checksum);

// Our flow table against DPDK's, with the same hash, a burst at a time. Each hit reads its entry.
class lookups {
public:
    static constexpr size_t burst = 32;

    explicit lookups(size_t flows) : table(2 * flows) {
        for (uint32_t i = 0; i < flows; ++i) {
            packet::path route{.key = {.local_address = {{0, i}}, .local_port = 80}};
            route.hash = hasher(route.key);
            table.insert(entries.emplace_back(route));
        }
    }
    void draw() {
        for (size_t i = 0; i < burst; ++i) {
            keys[i] = {.local_address = {{0, random_.below(entries.size())}}, .local_port = 80};
            hashes[i] = hasher(keys[i]);
        }
    }

    wire::flow_hasher hasher{secret{{1, 2}}};
    std::deque<tcp::time_wait_record> entries;
    tcp::flow_table table;
    std::array<wire::flow_key, burst> keys;
    std::array<uint32_t, burst> hashes{};

private:
    random_source random_{1};
};

void flow_table_lookup(benchmark::State& state) {
    lookups flows(state.range(0));
    while (state.KeepRunningBatch(lookups::burst)) {
        flows.draw();
        for (const uint32_t hash : flows.hashes) {
            __builtin_prefetch(flows.table.first_in_bucket(hash));
        }
        for (size_t i = 0; i < lookups::burst; ++i) {
            benchmark::DoNotOptimize(
                flows.table.find(flows.keys[i], flows.hashes[i])->route().prefix.vlan().count());
        }
    }
}
BENCHMARK(flow_table_lookup)->Arg(100)->Arg(1'000'000);

void rte_hash_lookup(benchmark::State& state) {
    lookups flows(state.range(0));
    const rte_hash_parameters wanted{.name = "flows",
                                     .entries = static_cast<uint32_t>(2 * flows.entries.size()),
                                     .key_len = sizeof(wire::flow_key),
                                     .socket_id = SOCKET_ID_ANY};
    rte_hash* table = rte_hash_create(&wanted);
    for (tcp::time_wait_record& entry : flows.entries) {
        rte_hash_add_key_with_hash_data(table, &entry.key(), entry.route().hash, &entry);
    }
    std::array<const void*, lookups::burst> keys{};
    std::ranges::transform(flows.keys, keys.begin(), [](const wire::flow_key& key) { return &key; });
    while (state.KeepRunningBatch(lookups::burst)) {
        flows.draw();
        std::array<void*, lookups::burst> found{};
        uint64_t hits = 0;
        rte_hash_lookup_with_hash_bulk_data(table, keys.data(), flows.hashes.data(), lookups::burst, &hits,
                                            found.data());
        for (void* entry : found) {
            benchmark::DoNotOptimize(
                static_cast<tcp::time_wait_record*>(entry)->route().prefix.vlan().count());
        }
    }
    rte_hash_free(table);
}
BENCHMARK(rte_hash_lookup)->Arg(100)->Arg(1'000'000);

}  // namespace
}  // namespace aceline::speed
