#include "app/probe/probe.h"

#include <iostream>

#include "app/command.h"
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
        if (!machine.wait_for_links(10s)) {
            throw input_error("a link is down: join the two ports with a cable");
        }
        const std::vector<pipeline::port_attachment> ports = machine.attachments_of(0);
        const nic::findings found = nic::probe(ports[0], ports[1], machine.pool_of(0), runtime::read_clock);
        const std::string driver(machine.ports()[0].driver);
        std::cout << (json_ ? nic::as_json(found, device_, driver) : nic::as_text(found, device_, driver));
        return done;
    }

private:
    // The overrides make `auto` take whatever the device offers.
    config::appliance settings() const {
        config::appliance made;
        made.dpdk.telemetry = false;
        made.dpdk.eal_arguments = eal_arguments_;
        made.devices = {
            {.device = device_, .offload = {.tso_keeps_cwr = true, .lro_respects_ecn = true}},
            {.device = witness_, .offload = {.tso = config::choice::off, .lro = config::choice::off}}};
        made.pipeline.ports = {{.name = "device"}, {.name = "witness"}};
        made.pipeline.limits.buffers = 1024;
        return made;
    }

    std::string device_;
    std::string witness_;
    std::vector<std::string> eal_arguments_;
    bool json_ = false;
};

const bool probe_registered =
    register_command<probe_command>("probe", "Find out what a NIC's TSO and LRO do to ECN");

}  // namespace
}  // namespace aceline::app
