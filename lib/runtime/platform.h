// What the runtime needs from the drivers: CPUs, buffer pools and ports.
#pragma once

#include <vector>

#include "config/appliance.h"
#include "control/port_status.h"
#include "pipeline/worker.h"

namespace aceline::runtime {

class platform {
public:
    // The CPU of each worker.
    virtual const std::vector<unsigned>& cpus() const = 0;
    // Makes the calling thread that worker's, and returns its pool, queues and memory. The group is left
    // empty.
    virtual pipeline::worker_resources enter_worker_thread(unsigned worker) = 0;

    // As of the last tick(). Any thread may call it at any time.
    virtual bool link_up(size_t port) const = 0;
    // Likewise: its link is up, and it takes no frames.
    virtual bool stalled(size_t port) const = 0;

    // The control threads call the rest, one call at a time, while the workers run.

    // In the order of settings::ports.
    virtual std::vector<control::port_status> ports() = 0;
    // Counters that belong to no port and no worker, such as the buffers in use.
    virtual std::vector<counter_sample> counters() = 0;
    // Called about ten times a second, to follow the state of the links. Throws, once, if a device has
    // failed.
    virtual void tick() = 0;
    // Called once the workers have taken these settings.
    virtual void on_reload(const config::appliance& settings) = 0;
    // Called once the flows have been reset, and the process is about to exit.
    virtual void on_exit() = 0;

    // For an upgrade, while no worker polls.

    // Whether a child process could poll the ports, and a new program start DPDK beside it.
    virtual bool survives_fork() const = 0;
    // New descriptors, without which a device would vanish while no program has it open.
    virtual std::vector<int> descriptors_to_keep() const = 0;
    // Nothing may use the ports afterwards.
    virtual void close_ports() = 0;
    // Empties the receive rings.
    virtual void discard_received() = 0;

protected:
    ~platform() = default;
};

}  // namespace aceline::runtime
