#include "drivers/ethdev/port_watch.h"

#include <rte_ethdev.h>

#include <array>
#include <thread>

namespace aceline::drivers {
namespace {

constexpr std::array fatal_events{RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV,
                                  RTE_ETH_EVENT_RECOVERY_FAILED};

int note_failure(uint16_t /*port*/, rte_eth_event_type event, void* failure, void* /*reply*/) {
    *static_cast<std::atomic<const char*>*>(failure) =
        event == RTE_ETH_EVENT_INTR_RESET ? "the device was reset, or its driver asks for a reset"
        : event == RTE_ETH_EVENT_INTR_RMV ? "the device was removed"
                                          : "the device failed, and its driver could not recover it";
    return 0;
}

}  // namespace

device_events::device_events(std::vector<uint16_t> ports) : ports_(std::move(ports)) {
    for (const uint16_t port : ports_) {
        for (const rte_eth_event_type event : fatal_events) {
            rte_eth_dev_callback_register(port, event, note_failure, &failure_);
        }
    }
}

device_events::~device_events() {
    for (const uint16_t port : ports_) {
        for (const rte_eth_event_type event : fatal_events) {
            while (rte_eth_dev_callback_unregister(port, event, note_failure, &failure_) == -EAGAIN) {
                std::this_thread::yield();  // it is running
            }
        }
    }
}

}  // namespace aceline::drivers
