// One opened port, whatever drives it.
#pragma once

#include <string_view>

#include "base/time.h"
#include "control/port_status.h"
#include "pipeline/port.h"

struct rte_mempool;

namespace aceline::drivers {

#define ACELINE_NIC_COUNTERS(X)                                                           \
    X(rx_packets, "Frames that the NIC received")                                         \
    X(rx_bytes, "Bytes that the NIC received")                                            \
    X(tx_bytes, "Bytes that the NIC sent")                                                \
    X(tx_packets, "Frames that the NIC sent")                                             \
    X(rx_no_buffer, "Times that the driver found no buffer to receive into")              \
    X(link_changes, "Times that the link went down or came up")                           \
    X(drop_rx_ring_full, "Frames that found the receive ring full: a worker is too slow") \
    X(drop_rx_error, "Frames that arrived damaged or too long")                           \
    X(drop_tx_error, "Frames that the NIC failed to send")                                \
    X(drop_unsendable, "Frames that the driver or the link refused, as for their size")   \
    X(drop_link_down, "Frames that the NIC would not take while its link was down")
ACELINE_DEFINE_COUNTERS(nic_counter, ACELINE_NIC_COUNTERS)

struct worker_memory {
    rte_mempool* pool = nullptr;
    int numa_node = -1;
};

class port_device {
public:
    port_device() = default;
    port_device(const port_device&) = delete;
    port_device& operator=(const port_device&) = delete;
    virtual ~port_device() = default;

    virtual pipeline::port_attachment attachment_of(unsigned worker) = 0;

    // Reads the link, and logs a change.
    virtual bool follow_link() = 0;
    virtual bool link_up() const = 0;
    // Call it several times a second, on the thread that opened the port. Throws, once, if the port will pass
    // nothing until it is opened again.
    virtual void watch(instant now) = 0;
    // Its link is up, and it has taken no frame for some seconds. Any thread may ask.
    virtual bool stalled() const { return false; }
    // Warns if the neighbour will not see hold_down().
    virtual void expect_to_hold_down() const {}
    // Takes the link down, so that the neighbour sees it, or lets it come up again.
    void hold_down(bool down, std::string_view reason = "the other side's is lost") {
        switch_link(down, reason);
    }
    // Whether its kernel interface was down until this run.
    virtual bool was_raised() const = 0;
    virtual control::port_status status() = 0;
    virtual std::string firmware() const { return {}; }

private:
    virtual void switch_link(bool down, std::string_view reason) = 0;
};

}  // namespace aceline::drivers
