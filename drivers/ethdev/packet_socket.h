// The socket behind a net_af_packet queue. DPDK's driver takes its link for granted, counts no drops, and
// waits for ever on a transmit ring that the kernel has stopped emptying; this makes up for all three.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace aceline::drivers {

// It does not own the socket.
class packet_socket {
public:
    // The driver's sockets on that interface, in the order of their queues.
    static std::vector<packet_socket> all_on(unsigned interface_index);

    int descriptor() const { return descriptor_; }
    // Has the kernel send what waits in the ring. False, with errno set, if some of it is still there.
    bool flush() const;
    // Frames that found the receive ring full since the last call.
    uint32_t take_drops() const;
    // Both end with the process, unlike the interface flags that the driver would set.
    void receive_all_multicast() const;
    void receive_everything() const;

    uint16_t interface_mtu() const;
    bool link_up() const;

private:
    packet_socket(int descriptor, unsigned interface_index)
        : descriptor_(descriptor), interface_index_(interface_index) {}
    void join(uint16_t membership) const;

    int descriptor_;
    unsigned interface_index_;
};

}  // namespace aceline::drivers
