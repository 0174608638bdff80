// A port that is one VLAN on a device that it shares with others.
#pragma once

#include <deque>
#include <memory>

#include "drivers/eal/port_device.h"
#include "pipeline/trunk.h"

namespace aceline::drivers {

class vlan_port final : public port_device {
public:
    // Returns a port for each of `vlans`. The last of them to be destroyed closes the device.
    static std::vector<std::unique_ptr<port_device>> share(std::unique_ptr<port_device> device,
                                                           std::span<const uint16_t> vlans, size_t workers) {
        const auto common = std::make_shared<shared>(std::move(device));
        for (unsigned worker = 0; worker < workers; ++worker) {
            common->trunks.emplace_back(common->device->attachment_of(worker), vlans);
        }
        std::vector<std::unique_ptr<port_device>> ports;
        ports.reserve(vlans.size());
        while (ports.size() < vlans.size()) {
            ports.push_back(std::make_unique<vlan_port>(common, ports.size()));
        }
        return ports;
    }

    struct shared {
        explicit shared(std::unique_ptr<port_device> opened) : device(std::move(opened)) {}

        std::unique_ptr<port_device> device;
        std::deque<pipeline::trunk> trunks;  // one for each worker
    };
    vlan_port(std::shared_ptr<shared> common, size_t index)
        : shared_(std::move(common)), device_(*shared_->device), index_(index) {}

    pipeline::port_attachment attachment_of(unsigned worker) override {
        return shared_->trunks[worker].attachment_of(index_);
    }
    bool follow_link() override { return index_ == 0 ? device_.follow_link() : device_.link_up(); }
    bool link_up() const override { return device_.link_up(); }
    void watch(instant now) override {
        if (index_ == 0) {
            device_.watch(now);
        }
    }
    bool stalled() const override { return device_.stalled(); }
    bool was_raised() const override { return device_.was_raised(); }

    // The first port reports the device's counters, so that a sum over the ports counts each frame once.
    control::port_status status() override {
        control::port_status found = device_.status();
        counter_sample others{"nic", "drop_other_vlan", "Frames of a VLAN that no port on the device has"};
        for (const pipeline::trunk& each : shared_->trunks) {
            others.value += each.dropped();
        }
        found.counters.push_back(others);
        for (counter_sample& sample : found.counters) {
            sample.value = index_ == 0 || sample.gauge ? sample.value : 0;
        }
        return found;
    }

private:
    void switch_link(bool down, std::string_view reason) override { device_.hold_down(down, reason); }

    std::shared_ptr<shared> shared_;
    port_device& device_;
    size_t index_;
};

}  // namespace aceline::drivers
