// Cycles per byte of a proxy worker, with offloads on and off and at three rates of marking.
// Three workers share one thread and a virtual clock. Only the proxy's polls, and freeing what it sent, are
// timed: what the emulated NICs do is the hardware's work.
#include <fmt/core.h>
#include <rte_cycles.h>

#include <algorithm>
#include <string_view>

#include "app/load/generator.h"
#include "drivers/eal/memory_only.h"
#include "drivers/emulated/loopback.h"
#include "drivers/emulated/nic.h"
#include "drivers/emulated/node.h"

namespace aceline::nic {
namespace {

constexpr uint32_t flows = 8;
constexpr uint64_t sample_bytes = 1 << 20;
constexpr duration step = 50us;

// A port whose NIC works between the worker's polls.
class staged_port final : public pipeline::port_queue {
public:
    staged_port(pipeline::port_queue& wire, packet::pool& buffers, double marking)
        : card_({}, wire, buffers), marking_(marking) {}

    size_t receive(std::span<rte_mbuf*> frames) override {
        std::copy_n(arrived_.begin(), arrived_count_, frames.begin());
        return std::exchange(arrived_count_, 0);
    }
    size_t transmit(std::span<rte_mbuf*> frames) override {
        sent_.insert(sent_.end(), frames.begin(), frames.end());
        return frames.size();
    }

    size_t fill() {
        arrived_count_ = card_.receive(arrived_);
        for (rte_mbuf* frame : std::span(arrived_).first(arrived_count_)) {
            emulated::frame view(*frame);
            if (view.has_data() && random_.chance(marking_)) {
                view.set_ecn(wire::ecn_codepoint::ce);
            }
        }
        return arrived_count_;
    }
    void send() {
        for (rte_mbuf* frame : sent_) {
            rte_pktmbuf_refcnt_update(frame, 1);
        }
        card_.transmit(sent_);
    }
    void complete() {
        rte_pktmbuf_free_bulk(sent_.data(), static_cast<unsigned>(sent_.size()));
        sent_.clear();
    }

private:
    model card_;
    double marking_;
    random_source random_{1};
    std::array<rte_mbuf*, 64> arrived_{};
    size_t arrived_count_ = 0;
    std::vector<rte_mbuf*> sent_;
};

class machine {
public:
    machine(const pipeline::settings& config, const std::vector<pipeline::port_queue*>& wires,
            const offload::capabilities& offloads, packet::pool& buffers, double marking, uint8_t number)
        : worker(config, resources(wires, offloads, buffers, marking, number)) {}

    void run(instant now) {
        for (size_t arrived = 1; arrived != 0;) {
            arrived = 0;
            for (staged_port& port : ports_) {
                arrived += port.fill();
            }
            if (arrived == 0 && worker.next_deadline() > now) {
                return;
            }
            timed([&] { worker.poll(now); });
            std::ranges::for_each(ports_, &staged_port::send);
            timed([&] { std::ranges::for_each(ports_, &staged_port::complete); });
        }
    }

private:
    pipeline::worker_resources resources(const std::vector<pipeline::port_queue*>& wires,
                                         const offload::capabilities& offloads, packet::pool& buffers,
                                         double marking, uint8_t number) {
        pipeline::worker_resources made{pipeline::make_worker_group(1, wires.size(), {{number}}), 0,
                                        &buffers};
        for (pipeline::port_queue* wire : wires) {
            made.ports.push_back({&ports_.emplace_back(*wire, buffers, marking), {{2, number}}, offloads});
        }
        return made;
    }

    template <class Work>
    void timed(Work work) {
        const uint64_t start = rte_rdtsc();
        work();
        cycles += rte_rdtsc() - start;
    }

    std::deque<staged_port> ports_;

public:
    pipeline::worker worker;
    uint64_t cycles = 0;
};

struct figure {
    double cycles_per_byte = 0;
    double window = 0;  // of the proxy's senders, in segments
};

figure measure(const offload::capabilities& offloads, double marking, size_t samples, packet::pool& buffers) {
    tcp::profile profile{.cc = {*cc::algorithm::named("prague")}, .max_buffer = 128 * 1024};
    const wire::endpoint front = *wire::parse_endpoint("198.18.0.1:80");
    const wire::endpoint back = *wire::parse_endpoint("198.18.1.2:80");
    pipeline::settings config = emulated::host_settings({{"198.18.0.1/24"}, {"198.18.1.1/24"}});
    config.services.listeners = {
        {"proxy", front, profile, service::proxy_settings{.servers = {back}, .server = profile}}};
    loopback near;
    loopback far;
    const offload::capabilities ends = behaviour{}.capabilities();
    machine client(emulated::host_settings({{"198.18.0.2/24"}}), {&near.first}, ends, buffers, marking, 1);
    machine proxy(config, {&near.second, &far.first}, offloads, buffers, marking, 2);
    machine server(emulated::host_settings({{"198.18.1.2/24"}}), {&far.second}, ends, buffers, marking, 3);
    instant now{1s};
    const auto advance = [&] {
        now += step;
        client.run(now);
        server.run(now);
        proxy.run(now);
    };
    advance();
    load::generator near_end(client.worker);
    load::generator far_end(server.worker);
    load::conversation talk = load::download();
    talk.verify = false;
    far_end.serve({back, talk, profile});
    const load::results& got =
        near_end.connect({.servers = {front}, .talk = talk, .profile = profile, .connections = flows})
            .results();
    const auto run_to = [&](uint64_t total) {
        for (const instant limit = now + 600s; got.bytes_received < total; advance()) {
            if (now > limit) {
                throw std::runtime_error("the transfer has stalled");
            }
        }
    };
    run_to(samples / 4 * sample_bytes);
    // Samples are short, so that the median is of one that nothing interrupted.
    std::vector<double> costs(samples);
    for (double& cost : costs) {
        const uint64_t before = got.bytes_received;
        proxy.cycles = 0;
        run_to(before + sample_bytes);
        cost = static_cast<double>(proxy.cycles) / static_cast<double>(got.bytes_received - before);
    }
    std::ranges::sort(costs);
    figure result{costs[samples / 2]};
    std::vector<service::flow_report> open;
    proxy.worker.list_flows(0, flows, open);
    for (const service::flow_report& flow : open) {
        result.window +=
            1.0 * std::min(flow.client.congestion_window, flow.client.send_window) / flow.client.mss / flows;
    }
    return result;
}

void report(size_t samples) {
    offload::capabilities software = behaviour{}.capabilities();
    software.tso = {};
    offload::capabilities off = software;
    off.super_segments = off.coalesce = false;
    const std::array modes{
        std::pair{"off", off}, std::pair{"software", software},
        std::pair{"TSO while CWR is clear", behaviour{.cwr = cwr_habit::first_only}.capabilities()},
        std::pair{"TSO always", behaviour{}.capabilities()}};
    packet::pool buffers({.buffers = 8191});
    fmt::print(
        "TSC cycles per byte, the median of {} samples of 1 MiB (and the senders' window, in segments)\n\n",
        samples);
    fmt::print("{:<24}{:>16}{:>16}{:>16}\n", "offloads", "0% CE", "10% CE", "100% CE");
    for (const auto& [name, offloads] : modes) {
        fmt::print("{:<24}", name);
        for (const double marking : {0.0, 0.1, 1.0}) {
            const figure result = measure(offloads, marking, samples, buffers);
            fmt::print("{:>10.3f} ({:3.0f})", result.cycles_per_byte, result.window);
        }
        fmt::print("\n");
    }
}

}  // namespace
}  // namespace aceline::nic

int main(int argc, char** argv) try {
    const bool quick = argc == 2 && std::string_view(argv[1]) == "--quick";
    if (argc > 1 && !quick) {
        fmt::print(stderr, "usage: offload_benchmark [--quick]\n");
        return 2;
    }
    aceline::drivers::start_memory_only_eal();
    aceline::nic::report(quick ? 4 : 200);
    return 0;
} catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
}
