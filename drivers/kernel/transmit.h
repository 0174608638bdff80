#pragma once

#include <span>

#include "drivers/kernel/queue_counts.h"

struct rte_mbuf;

namespace aceline::drivers {

// As port_queue::transmit, on a packet socket that has virtio headers turned on.
size_t send_to_kernel(int socket, std::span<rte_mbuf*> frames, queue_counts& counts);

}  // namespace aceline::drivers
