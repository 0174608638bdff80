// Tells when an appliance on DPDK's net_pcap devices has dealt with all of their files.
#pragma once

#include <algorithm>
#include <atomic>
#include <vector>

#include "base/error.h"
#include "config/appliance.h"
#include "pipeline/worker.h"

namespace aceline::runtime {

// Whether no frame waits to be sent. The timers cannot tell this, since health checks and TIME-WAIT keep them
// running.
inline bool has_empty_queues(const pipeline::worker& worker) {
    return std::ranges::all_of(worker.report_counters().ports, [](const pipeline::port_report& port) {
        return port.egress.value("backlog_packets") == 0;
    });
}

// net_pcap reads at full speed, and shows the end of a file only by having nothing to receive.
class end_of_input {
public:
    // Throws input_error if a port's input would never end.
    explicit end_of_input(const config::appliance& settings)
        : workers_(std::max<size_t>(settings.dpdk.workers.size(), 1)) {
        for (size_t i = 0; i < settings.devices.size(); ++i) {
            const std::string& device = settings.devices[i].device;
            const auto has = [&](std::string_view part) { return device.find(part) != std::string::npos; };
            if (!device.starts_with("net_pcap") || has(",iface=") || has(",rx_iface") ||
                has(",infinite_rx=1")) {
                throw input_error(
                    "--stop-at-end-of-input needs every port to be a net_pcap device on files, and port " +
                    settings.pipeline.ports[i].name + " is not");
            }
        }
    }

    // Each worker calls it after each poll. True once all of them are done.
    bool after_poll(unsigned index, const pipeline::worker& worker, instant now, size_t handled) {
        progress& own = workers_[index];
        if (handled != 0 || own.quiet_since == never) {
            own.quiet_since = now;
            own.done = false;
        } else if (now - own.quiet_since > quiet_time) {
            own.quiet_since = now;
            own.done = has_empty_queues(worker);
            return std::ranges::all_of(workers_, [](const progress& each) { return each.done.load(); });
        }
        return false;
    }

private:
    // Long enough for delayed ACKs, and for frames on their way between workers.
    static constexpr duration quiet_time = 250ms;

    struct alignas(64) progress {
        instant quiet_since = never;
        std::atomic<bool> done = false;
    };

    std::vector<progress> workers_;
};

}  // namespace aceline::runtime
