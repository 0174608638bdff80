#include "app/replay/replay.h"

#include "app/replay/capture_port.h"
#include "base/random.h"
#include "drivers/eal/memory_only.h"
#include "runtime/end_of_input.h"
#include "runtime/poll_loop.h"

namespace aceline::replay {
namespace {

// What the worker's clock shows at the first frame, so that the date of a recording changes nothing.
constexpr instant worker_start{1000s};
constexpr size_t spare_megabytes = 64;

class flow_collector final : public service::flow_observer {
public:
    explicit flow_collector(std::vector<service::flow_report>& flows) : flows_(flows) {}
    void on_flow_closed(const service::flow_report& flow) override { flows_.push_back(flow); }

private:
    std::vector<service::flow_report>& flows_;
};

packet::pool::settings pool_for(const pipeline::settings& config) {
    constexpr uint32_t longest_link_header = 22;
    packet::pool::settings wanted{.buffers = pipeline::worker_buffers(config)};
    for (const pipeline::port_settings& port : config.ports) {
        wanted.data_room = std::max(wanted.data_room, static_cast<uint16_t>(port.mtu + longest_link_header));
        // Our ports take every frame at once, so only a shaper can hold many back.
        const bool shaped = port.egress != aqm::settings{};
        wanted.buffers += shaped ? aqm::most_frames(port.egress) : aqm::own_frame_reserve;
    }
    return wanted;
}

// The clock of a poll_loop on the time of the captures. It jumps from one frame or timer to the next.
class capture_clock {
public:
    capture_clock(std::deque<capture_port>& ports, duration linger)
        : ports_(ports), linger_(linger), start_(next_input()), now_(start_) {}

    bool has_input() const { return start_ != never; }
    duration elapsed() const { return now_ - start_; }

    instant now() {
        for (capture_port& port : ports_) {
            port.advance_to(now_);
        }
        return worker_start + elapsed();
    }

    bool wait_for_work(const pipeline::worker& worker, instant /*polled*/, duration /*idle_for*/) {
        if (give_up_ == never && std::ranges::all_of(ports_, &capture_port::input_ended)) {
            give_up_ = now_ + linger_;
        }
        const instant deadline = worker.next_deadline();
        // An idle worker whose deadline has passed is waiting for its timer wheel's next tick.
        const instant timer =
            deadline == never ? never : std::max(start_ + (deadline - worker_start), now_ + 1us);
        const instant input = next_input();
        const instant next = std::max(now_, std::min(timer, input));
        if (next > give_up_ || next == never ||
            (input == never && worker.flow_count() == 0 && runtime::has_empty_queues(worker))) {
            return false;
        }
        now_ = next;
        return true;
    }

private:
    instant next_input() const {
        instant next = never;
        for (const capture_port& port : ports_) {
            next = std::min(next, port.next_event());
        }
        return next;
    }

    std::deque<capture_port>& ports_;
    duration linger_;
    instant start_;
    instant now_;
    instant give_up_ = never;
};

}  // namespace

replay_result run(const pipeline::settings& config, const replay_options& options) {
    const packet::pool::settings pool = pool_for(config);
    // An mbuf does not cross a page, so on ordinary pages it can take nearly twice its size.
    drivers::start_memory_only_eal((packet::pool::footprint(pool) >> 20) + spare_megabytes);
    packet::pool buffers(pool);
    random_source random(options.seed);
    const secret key{{random.next(), random.next()}};
    pipeline::worker_resources resources{.group = pipeline::make_worker_group(1, config.ports.size(), key),
                                         .buffers = &buffers};
    std::deque<capture_port> ports;
    for (const replay_port& files : options.ports) {
        const auto index = static_cast<uint8_t>(ports.size());
        const wire::mac_address mac = files.mac.value_or(wire::mac_address{{0x02, 0, 0, 0, 0xac, index}});
        capture_port& port = ports.emplace_back(config, index, mac, buffers);
        if (!files.input.empty()) {
            port.read_from(files.input);
        }
        resources.ports.push_back({&port, mac, {.max_buffers = 16}});
    }
    // Only once every input has proved readable is anything overwritten.
    for (size_t i = 0; i < ports.size(); ++i) {
        if (!options.ports[i].output.empty()) {
            ports[i].write_to(options.ports[i].output);
        }
    }

    replay_result result;
    flow_collector collector(result.flows);
    pipeline::worker worker(config, std::move(resources));
    worker.observe_flows(&collector);
    if (capture_clock clock(ports, options.linger); clock.has_input()) {
        runtime::poll_loop(clock, worker, [](instant, size_t) { return true; });
        result.elapsed = clock.elapsed();
    }
    worker.observe_flows(nullptr);
    uint64_t cursor = 0;
    do {
        cursor = worker.list_flows(cursor, 1024, result.flows);
    } while (cursor != 0);
    result.worker = worker.report();
    for (capture_port& port : ports) {
        replay_port_result& summary = result.ports.emplace_back();
        port.finish().append_to(summary.counters, "replay");
        summary.input_cut_short = port.input_cut_short();
    }
    return result;
}

}  // namespace aceline::replay
