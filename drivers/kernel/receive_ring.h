// Receives from a packet socket. Short frames come through a ring, so that an idle poll makes no system call.
// Of a long frame the ring shows the headers, and so how to read it straight into one mbuf for each wire
// segment.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "drivers/kernel/queue_counts.h"
#include "drivers/kernel/virtio_header.h"
#include "packet/buffer.h"

struct iovec;
struct tpacket2_hdr;

namespace aceline::drivers {

class receive_ring {
public:
    // The socket must have virtio headers turned on, and not be bound yet. Throws system_error.
    receive_ring(int socket, uint32_t slots, rte_mempool* pool, queue_counts& counts);
    receive_ring(const receive_ring&) = delete;
    receive_ring& operator=(const receive_ring&) = delete;
    ~receive_ring();

    size_t receive(std::span<rte_mbuf*> frames);

private:
    // A frame as its slot shows it. The kernel has taken its outer VLAN tag off.
    struct arrival {
        virtio_header virtio;
        wire::bytes start;
        uint32_t length = 0;
        bool is_queued = false;  // all of it waits in the socket
        uint32_t tag = 0;
    };

    static arrival describe(const tpacket2_hdr& slot);
    // Null if the frame is dropped, or its parts are in cut_.
    rte_mbuf* take(const arrival& frame);
    rte_mbuf* read_into_chain(const arrival& frame, uint32_t first, uint32_t each);
    void cut_up(const arrival& frame);
    // parts[0] is for the virtio header. With no more than that, the frame is discarded.
    bool read(const arrival& frame, std::span<iovec> parts) const;
    void discard(const arrival& frame) const;

    int socket_;
    uint32_t slots_;
    uint8_t* ring_;
    uint32_t next_ = 0;
    rte_mempool* pool_;
    uint32_t data_room_;
    queue_counts& counts_;
    std::vector<uint8_t> whole_;
    std::deque<packet::buffer> cut_;
};

}  // namespace aceline::drivers
