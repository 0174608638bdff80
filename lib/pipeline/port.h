// What a worker needs of a port. Drivers implement it.
#pragma once

#include <span>

#include "offload/capabilities.h"
#include "wire/address.h"

struct rte_mbuf;

namespace aceline::pipeline {

// One worker's receive and transmit queue on one port.
class port_queue {
public:
    virtual ~port_queue() = default;

    // Frames come with their VLAN tags in place and all headers in the first mbuf. Checksums are verified in
    // software unless ol_flags says GOOD or NONE. What hardware LRO merged has RX_LRO set and the payload
    // size of its wire segments in tso_segsz.
    virtual size_t receive(std::span<rte_mbuf*> frames) = 0;
    // Takes the first frames and returns how many; the rest are offered again later. A frame that can never
    // be sent is taken, freed and counted. Payload may be shared with a send queue, so it must not be written
    // to.
    virtual size_t transmit(std::span<rte_mbuf*> frames) = 0;
};

struct port_attachment {
    port_queue* queue = nullptr;
    wire::mac_address mac;
    offload::capabilities offloads;
};

}  // namespace aceline::pipeline
