#include "app/replay/replay.h"

#include <fmt/format.h>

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

bool checks_health(const pipeline::settings& config) {
    return std::ranges::any_of(config.services.listeners, [](const service::listener_settings& listener) {
        const auto* proxy = std::get_if<service::proxy_settings>(&listener.action);
        return proxy != nullptr && proxy->health;
    });
}

// The clock of a poll_loop on the time of the captures. It jumps from one frame or timer to the next.
class capture_clock {
public:
    capture_clock(std::deque<capture_port>& ports, duration linger, bool timers_never_end)
        : ports_(ports),
          linger_(linger),
          timers_never_end_(timers_never_end),
          start_(next_input()),
          now_(start_),
          last_input_(start_) {}

    bool has_input() const { return start_ != never; }
    duration elapsed() const { return now_ - start_; }
    duration longest_silence() const { return longest_silence_; }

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
        now_ = std::max(next, end_of_silence(worker, input));
        if (now_ >= input) {
            longest_silence_ = std::max(longest_silence_, now_ - std::exchange(last_input_, now_));
        }
        return true;
    }

private:
    // Health checks would fill a silence of years, as between a frame dated 1970 and the next. So they run
    // only at its two ends, for long enough to settle; timers that fall in between fire late.
    instant end_of_silence(const pipeline::worker& worker, instant input) const {
        constexpr duration settling = 10min;
        constexpr duration with_open_flows = 24h;
        const bool settled = now_ - last_input_ > (worker.flow_count() == 0 ? settling : with_open_flows);
        return timers_never_end_ && input != never && settled ? input - settling : now_;
    }

    instant next_input() const {
        instant next = never;
        for (const capture_port& port : ports_) {
            next = std::min(next, port.next_event());
        }
        return next;
    }

    std::deque<capture_port>& ports_;
    duration linger_;
    bool timers_never_end_;
    instant start_;
    instant now_;
    instant last_input_;
    duration longest_silence_{};
    instant give_up_ = never;
};

std::vector<std::string> warnings_of(const pipeline::settings& config, const replay_options& options,
                                     const std::deque<capture_port>& ports, const replay_result& result) {
    std::vector<std::string> found;
    for (size_t i = 0; i < ports.size(); ++i) {
        const std::string& input = options.ports[i].input;
        if (ports[i].input_cut_short()) {
            found.push_back(input + " is cut short (truncated); what came before was replayed");
        }
        if (const std::optional<uint16_t> meant = ports[i].port_meant()) {
            found.push_back(fmt::format(
                "{} was given to port {}, but its segments are for port {}; are the inputs swapped?", input,
                config.ports[i].name, config.ports[*meant].name));
        }
    }
    const auto& bridge = config.services.inline_mode;
    if (result.flows.empty() &&
        (!config.services.listeners.empty() || (bridge && !bridge->intercept.empty()))) {
        found.emplace_back(
            "no flows: no SYN of the input opened a connection to a service or matched a rule");
    }
    return found;
}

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
        if (!files.stored.empty()) {
            port.compare_with(files.stored);
        }
        resources.ports.push_back({&port, mac, {.max_buffers = 16}});
    }
    // Only once every input has proved readable is anything overwritten.
    for (size_t i = 0; i < ports.size(); ++i) {
        if (!options.ports[i].output.empty()) {
            ports[i].write_to(options.ports[i].output);
        }
        if (!options.ports[i].both_ways.empty()) {
            ports[i].write_both_ways_to(options.ports[i].both_ways);
        }
    }

    replay_result result;
    flow_collector collector(result.flows);
    pipeline::worker worker(config, std::move(resources));
    worker.observe_flows(&collector);
    capture_clock clock(ports, options.linger, checks_health(config));
    if (clock.has_input()) {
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
        summary.difference = port.difference();
    }
    result.warnings = warnings_of(config, options, ports, result);
    if (clock.longest_silence() > 24h) {
        result.warnings.push_back(
            fmt::format("the input is silent for {} days; were the captures' clocks set?",
                        clock.longest_silence() / 24h));
    }
    return result;
}

}  // namespace aceline::replay
