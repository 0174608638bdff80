// One configured port: a NIC, a vdev or a bond of them.
#pragma once

#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "config/appliance.h"
#include "control/port_status.h"
#include "drivers/eal/device_string.h"
#include "drivers/eal/port_device.h"
#include "drivers/ethdev/filters.h"
#include "drivers/ethdev/offload_plan.h"
#include "drivers/ethdev/port_watch.h"
#include "drivers/ethdev/queue.h"

struct rte_eth_dev_info;
struct rte_eth_stats;

namespace aceline::drivers {

struct port_request {
    std::string name;
    config::device_settings device;
    uint16_t mtu = 1500;
    bool bridged = false;

    // The device, or the members of the bond, with the arguments that the other settings imply.
    std::vector<device_string> devices() const;
    // What an mbuf must hold to take any of its frames whole.
    uint16_t data_room() const;
};

class ethdev_port final : public port_device {
public:
    // Opens, configures and starts it, with a queue pair for each worker if it has that many.
    ethdev_port(port_request request, std::span<const worker_memory> workers);

    const std::string& name() const { return request_.name; }
    pipeline::port_attachment attachment_of(unsigned worker) override {
        return {&queues_[worker], mac_, plan_.usable};
    }

    bool follow_link() override;
    bool link_up() const override { return state_.link_up; }
    void watch(instant now) override;
    bool stalled() const override { return stalled_; }
    void set_filters(const port_filters& wanted);
    void expect_to_hold_down() const override;
    bool was_raised() const override { return was_raised_; }
    control::port_status status() override;
    std::string firmware() const override;

private:
    // Closes the DPDK ports, also when the constructor throws.
    struct open_ports {
        std::vector<uint16_t> ids;  // a bond's members, and last the port itself
        ~open_ports();
    };

    void switch_link(bool down, std::string_view reason) override;
    void raise_kernel_interfaces();
    void raise_device_links() const;
    rte_eth_dev_info open();
    uint16_t choose_queue_count(const rte_eth_dev_info& nic, size_t workers) const;
    void configure(const rte_eth_dev_info& nic, uint16_t queues);
    void set_up_queues(const rte_eth_dev_info& nic, uint16_t queues, std::span<const worker_memory> workers);
    void size_rings(const rte_eth_dev_info& nic);
    void set_rss_table(unsigned workers);
    void set_address();
    void turn_off_flow_control() const;
    void warn_of_unread_queues(uint16_t queues) const;
    void describe_driver();
    const packet_socket* socket() const { return pairs_[0].socket ? &*pairs_[0].socket : nullptr; }

    port_request request_;
    std::vector<device_string> devices_;
    std::shared_ptr<rte_eth_stats> last_stats_;
    std::vector<uint8_t> rss_key_;  // drivers keep a pointer to it
    open_ports open_;
    std::optional<device_events> events_;
    std::string driver_;
    nic_profile profile_;
    offload_plan plan_;
    wire::mac_address mac_;
    uint16_t rx_size_ = 0;
    uint16_t tx_size_ = 0;
    bool has_rss_ = false;
    port_state state_;
    std::deque<queue_pair> pairs_;
    std::deque<ethdev_queue> queues_;
    std::vector<stall_watch> stall_watches_;  // one for each of pairs_
    std::atomic<bool> stalled_ = false;
    bool failed_ = false;
    port_filters filters_;
    bit_rate speed_;
    bool held_down_ = false;
    bool was_raised_ = false;
    uint64_t link_changes_ = 0;
    uint64_t socket_drops_ = 0;
};

}  // namespace aceline::drivers
