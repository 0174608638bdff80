#include "app/probe/probe.h"

#include <fmt/core.h>
#include <rte_version.h>
#include <sys/utsname.h>

#include <iostream>

#include "app/command.h"
#include "app/probe/transfer.h"
#include "base/error.h"
#include "drivers/ethdev/hardware.h"
#include "runtime/clock.h"

namespace aceline::app {
namespace {

class probe_command final : public command {
public:
    std::vector<option> options() override {
        return {{"device", &device_, "The port to examine: a PCI address or a DPDK vdev string", true},
                {"witness", &witness_, "Another port of this machine, joined to it by a cable", true},
                {"--eal-argument", &eal_arguments_, "One more argument for DPDK's EAL; may be repeated"},
                {"--json", &json_, "Print JSON"}};
    }

    exit_status run() override {
        if (device_ == witness_) {
            throw input_error("the device and the witness must be two ports, joined by a cable");
        }
        drivers::hardware machine(settings());
        if (!machine.wait_for_links(30s)) {
            throw input_error("a link is down: join the two ports with a cable");
        }
        const std::vector<pipeline::port_attachment> ports = machine.attachments_of(0);
        nic::findings found = nic::probe(ports[0], ports[1], machine.pool_of(0), runtime::read_clock);
        found.transfer =
            nic::try_transfer(ports[0], ports[1], found, machine.pool_of(0), runtime::read_clock);
        found.circumstances = circumstances(machine);
        const std::string driver(machine.ports()[0].driver);
        std::cout << (json_ ? nic::as_json(found, device_, driver) : nic::as_text(found, device_, driver));
        return found.transfer->passed() ? done : failed;
    }

private:
    std::vector<std::pair<std::string, std::string>> circumstances(drivers::hardware& machine) const {
        utsname system{};
        uname(&system);
        std::vector<std::pair<std::string, std::string>> facts{
            {"command", facts_of_run().front().second},
            {"versions",
             fmt::format("aceline {}, {}, Linux {}", ACELINE_VERSION, rte_version(), system.release)}};
        const std::vector<control::port_status> ports = machine.ports();
        for (size_t index = 0; index < ports.size(); ++index) {
            const drivers::device_string device(index == 0 ? device_ : witness_);
            std::string text = ports[index].driver;
            if (const auto pci =
                    device.is_pci() ? drivers::sysfs().pci_device_at(device.name()) : std::nullopt) {
                text += fmt::format(", PCI id {}, on {}", pci->id, pci->kernel_driver);
            }
            if (const std::string firmware = machine.firmware_of(index); !firmware.empty()) {
                text += ", firmware " + firmware;
            }
            if (ports[index].speed) {
                text += fmt::format(", {} Mbit/s", ports[index].speed.bits_per_second / 1'000'000);
            }
            for (const counter_sample& counter : ports[index].counters) {
                text += counter.value == 0 ? "" : fmt::format(", {} {}", counter.name, counter.value);
            }
            facts.emplace_back(index == 0 ? "device" : "witness", text);
        }
        return facts;
    }

    // The overrides make `auto` take whatever the device offers.
    config::appliance settings() const {
        config::appliance made;
        made.dpdk.telemetry = false;
        made.dpdk.eal_arguments = eal_arguments_;
        made.devices = {
            {.device = device_, .offload = {.tso_keeps_cwr = true, .lro_respects_ecn = true}},
            {.device = witness_, .offload = {.tso = config::choice::off, .lro = config::choice::off}}};
        made.pipeline.ports = {{.name = "device"}, {.name = "witness"}};
        made.pipeline.limits.buffers = 4096;
        return made;
    }

    std::string device_;
    std::string witness_;
    std::vector<std::string> eal_arguments_;
    bool json_ = false;
};

const bool probe_registered = register_command<probe_command>(
    "probe", "Find out what a NIC's TSO and LRO do to ECN, and try a transfer");

}  // namespace
}  // namespace aceline::app
