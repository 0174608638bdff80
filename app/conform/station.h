// One of the tester's ports. It does ARP and NDP with the appliance's own IP layer, and passes TCP up.
#pragma once

#include <deque>
#include <functional>

#include "app/conform/segment.h"
#include "net/stack.h"
#include "packet/pool.h"
#include "pipeline/port.h"

namespace aceline::conform {

class station final : packet::frame_sink {
public:
    using receiver = std::function<void(const addressed_segment&, wire::bytes frame)>;

    station(const pipeline::port_attachment& port, packet::pool& buffers,
            const net::interface_settings& addresses);

    // Gives `receive` each TCP segment for one of our addresses, and returns the number of frames of any
    // kind.
    size_t poll(instant now, const receiver& receive);
    instant next_deadline() const { return net_.next_deadline(); }
    // Nothing until the next hop has answered. The local port is left at zero.
    std::optional<route> route_to(const wire::endpoint& remote, instant now);
    void transmit(wire::bytes frame);

private:
    void send(uint16_t port, packet::buffer frame) override;
    void flush();

    pipeline::port_queue& queue_;
    packet::pool& buffers_;
    std::vector<wire::ip_prefix> addresses_;
    std::deque<packet::buffer> unsent_;
    net::stack net_;
};

}  // namespace aceline::conform
