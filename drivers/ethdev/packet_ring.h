// The transmit ring of a net_af_packet queue. The kernel stops at a frame that the link refuses, such as one
// above the MTU of a veth's peer, and tries it again for ever. This finds such a frame and has it skipped.
#pragma once

#include <cstdint>
#include <span>

#include "base/time.h"

struct tpacket2_hdr;

namespace aceline::drivers {

// It does not own the ring. One thread at a time may use it.
class packet_ring {
public:
    // Finds the driver's mapping of that socket. Throws if there is none.
    packet_ring(int descriptor, size_t frame_size);

    // With more waiting, the oldest could not be told from the newest.
    size_t most_waiting() const { return slots_ > 1 ? slots_ - 1 : 1; }

    // Call it after the kernel has answered ENOBUFS, which may also mean a full queue. If the frame at fault
    // is to be given up, this marks it and returns its length; otherwise zero.
    uint32_t skip_refused(instant now);
    void on_emptied() { refused_since_ = never; }

private:
    tpacket2_hdr& slot(size_t index) const;
    bool waits(size_t index) const;

    uint8_t* start_ = nullptr;
    size_t frame_size_;
    size_t slots_ = 0;
    size_t head_ = 0;
    instant refused_since_ = never;
    uint32_t hopeless_length_ = 0;
    instant hopeless_until_{};
};

}  // namespace aceline::drivers
