// A port on an interface that the kernel keeps: `device: "kernel:IFACE"`. Packet sockets with virtio headers
// carry super-segments and unfinished checksums both ways, so the interface's offloads may stay as they are.
#pragma once

#include <deque>
#include <string>

#include "config/appliance.h"
#include "control/socket.h"
#include "drivers/eal/port_device.h"
#include "drivers/kernel/receive_ring.h"

struct ifreq;

namespace aceline::drivers {

class kernel_port final : public port_device {
public:
    // Throws input_error, saying what to do.
    kernel_port(std::string name, const config::device_settings& device, uint16_t mtu, bool bridged,
                std::span<const worker_memory> workers);

    pipeline::port_attachment attachment_of(unsigned worker) override {
        return {&queues_[worker], mac_, offloads_};
    }
    bool follow_link() override;
    bool link_up() const override { return link_up_; }
    void watch(instant now) override;
    bool was_raised() const override { return was_raised_; }
    control::port_status status() override;

private:
    class queue final : public pipeline::port_queue {
    public:
        explicit queue(int number) : socket(number) {}

        size_t receive(std::span<rte_mbuf*> frames) override { return ring ? ring->receive(frames) : 0; }
        size_t transmit(std::span<rte_mbuf*> frames) override;

        control::descriptor socket;
        queue_counts counts;
        std::optional<receive_ring> ring;  // without one it only sends
    };

    void switch_link(bool down, std::string_view reason) override;
    void open_queues(const config::device_settings& device, std::span<const worker_memory> workers);
    // Throws system_error.
    ifreq ask(unsigned long question, ifreq request) const;
    // Returns whether that changed it.
    bool set_up(bool up) const;

    std::string name_;
    std::string interface_;
    int index_;
    uint16_t mtu_;
    wire::mac_address mac_;
    offload::capabilities offloads_;
    std::deque<queue> queues_;
    std::atomic<bool> link_up_ = false;
    bool held_down_ = false;
    bool was_raised_ = false;
    bool has_gone_ = false;
    bool told_of_loss_ = false;
    bool told_of_mtu_ = false;
    uint64_t link_changes_ = 0;
    uint64_t ring_drops_ = 0;
};

}  // namespace aceline::drivers
