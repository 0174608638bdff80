// EAL, the pools and the started ports that a configuration asks for. There is one in a process.
#pragma once

#include <memory>
#include <vector>

#include "config/appliance.h"
#include "drivers/eal/environment.h"
#include "drivers/ethdev/link_propagation.h"
#include "pipeline/port.h"
#include "runtime/platform.h"

namespace aceline::packet {
class pool;
}

namespace aceline::drivers {

class port_device;
struct port_request;
struct worker_memory;

class hardware final : public runtime::platform {
public:
    // Throws input_error, saying what to do, if a CPU, device, driver, permission or hugepage is missing.
    // `wait_for_ports`, if any, is called before the ports are opened, unless another program may have them
    // open too.
    explicit hardware(const config::appliance& settings, const std::function<void()>& wait_for_ports = {});
    // Throws what the constructor would for a missing CPU or NIC, and opens nothing.
    static void check(const config::appliance& settings);
    static std::vector<port_request> requests_of(const config::appliance& settings);
    // The devices, and the memory for workers on those CPUs.
    static eal_needs needs_of(const config::appliance& settings, const std::vector<unsigned>& cpus,
                              const sysfs& system);
    // The workers must have ended, and every buffer that is not in a port must be back.
    ~hardware();

    // The workers of one NUMA node share a pool, so that it does not matter on whose queue a frame arrives.
    packet::pool& pool_of(unsigned worker) const { return *pool_of_[worker]; }
    // That worker's queue on each port. A tool with no workers may use those of worker 0 from one thread.
    std::vector<pipeline::port_attachment> attachments_of(unsigned worker) const;
    // Its version, or empty if the driver does not tell.
    std::string firmware_of(size_t port) const;
    // False if some link is still down after `timeout`.
    bool wait_for_links(duration timeout);

    const std::vector<unsigned>& cpus() const override { return cpus_; }
    pipeline::worker_resources enter_worker_thread(unsigned worker) override;
    bool link_up(size_t port) const override;
    bool stalled(size_t port) const override;
    std::vector<control::port_status> ports() override;
    std::vector<counter_sample> counters() override;
    void tick() override;
    void on_reload(const config::appliance& settings) override;
    // With propagate_link, takes both inline links down, and leaves them so.
    void on_exit() override;
    bool survives_fork() const override;
    std::vector<int> descriptors_to_keep() const override;
    void close_ports() override;
    void discard_received() override;

private:
    void make_pools(const config::appliance& settings);
    void open_ports(const std::vector<port_request>& requests, std::span<const worker_memory> memory);
    void propagate_links();

    std::vector<unsigned> cpus_;
    eal_needs needs_;
    bool hugepages_ = false;
    bool has_bond_ = false;
    std::vector<int> nodes_;
    std::vector<std::unique_ptr<packet::pool>> pools_;
    std::vector<packet::pool*> pool_of_;
    std::vector<std::unique_ptr<port_device>> ports_;
    std::vector<port_device*> paired_;  // the inline ports, if one's loss of link is passed to the other
    link_propagation propagation_;
    bool exiting_ = false;
};

}  // namespace aceline::drivers
