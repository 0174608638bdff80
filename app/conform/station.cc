#include "app/conform/station.h"

#include <algorithm>

namespace aceline::conform {

station::station(const pipeline::port_attachment& port, packet::pool& buffers,
                 const net::interface_settings& addresses)
    : queue_(*port.queue),
      buffers_(buffers),
      addresses_(addresses.addresses),
      net_({.interfaces = {addresses}}, {{port.mac}}, {}, buffers, *this) {}

size_t station::poll(instant now, const receiver& receive) {
    // Everything that waits is read before any deadline is judged, but a flood cannot keep us here.
    constexpr size_t most_frames = 2048;
    std::array<rte_mbuf*, 64> burst{};
    size_t frames = 0;
    for (size_t count = 1; count != 0 && frames < most_frames; frames += count) {
        count = queue_.receive(burst);
        for (rte_mbuf* mbuf : std::span(burst).first(count)) {
            const packet::buffer frame(mbuf);
            const std::vector<uint8_t> bytes = packet::flatten(*frame);
            const wire::frame_headers headers = wire::parse_frame(bytes);
            if (const std::optional<addressed_segment> arrived = segment_in(bytes, headers); !arrived) {
                net_.receive(0, *frame, headers, now);
            } else if (std::ranges::count(addresses_, arrived->route.local.address,
                                          &wire::ip_prefix::address) != 0) {
                receive(*arrived, bytes);
            }
        }
    }
    net_.poll(now);
    flush();
    return frames;
}

std::optional<route> station::route_to(const wire::endpoint& remote, instant now) {
    std::optional<packet::path> path = net_.route_to(remote.address);
    if (!path || !net_.resolve(*path, now)) {
        return std::nullopt;
    }
    return route{path->local_mac, path->remote_mac, {path->key.local_address, 0}, remote};
}

void station::transmit(wire::bytes frame) {
    send(0, buffers_.copy_of(frame));
}

void station::send(uint16_t /*port*/, packet::buffer frame) {
    if (frame != nullptr) {
        unsent_.push_back(std::move(frame));
        flush();
    }
}

void station::flush() {
    while (!unsent_.empty()) {
        rte_mbuf* first = unsent_.front().release();
        if (queue_.transmit({&first, 1}) == 0) {
            unsent_.front().reset(first);
            return;
        }
        unsent_.pop_front();
    }
}

}  // namespace aceline::conform
