// Lets several ports share one device, each as one VLAN on it.
#pragma once

#include <array>
#include <atomic>
#include <deque>

#include "pipeline/burst.h"
#include "pipeline/port.h"

namespace aceline::pipeline {

// One worker's queue on the device. A frame keeps its outer tag, so that its priority and its length stay as
// they are on the wire. Between receiving and sending the tag's id is 0, which is no VLAN (IEEE 802.1Q table
// 9-2).
class trunk {
public:
    trunk(const port_attachment& device, std::span<const uint16_t> vlans);
    trunk(const trunk&) = delete;
    trunk& operator=(const trunk&) = delete;

    // A poll must receive from every member in turn, beginning with the first.
    port_attachment attachment_of(size_t index) { return {&members_[index], device_.mac, device_.offloads}; }
    // Frames that had no member's tag. Any thread may ask.
    uint64_t dropped() const { return dropped_.load(std::memory_order_relaxed); }

private:
    class member final : public port_queue {
    public:
        member(trunk& owner, uint16_t id) : vlan(id), owner_(owner) {}
        ~member() override;

        size_t receive(frame_span frames) override;
        size_t transmit(frame_span frames) override;

        uint16_t vlan;
        size_t waiting = 0;
        std::array<rte_mbuf*, burst_size> arrived{};

    private:
        trunk& owner_;
    };

    void sort_arrivals(size_t most);

    port_attachment device_;
    std::deque<member> members_;
    std::atomic<uint64_t> dropped_ = 0;
};

}  // namespace aceline::pipeline
