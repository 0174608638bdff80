#include "pipeline/fragment_input.h"

#include <algorithm>

namespace aceline::pipeline {
namespace {

constexpr size_t most_datagrams = 128;
// The fragments of a datagram are sent back to back, and TCP repeats what is lost.
constexpr duration reassembly_timeout = 1s;
// After this, fragments in transit are bridged: their first may have taken another path.
constexpr duration first_fragment_timeout = 50ms;

}  // namespace

fragment_input::fragment_input(const context& parts) : parts_(parts) {
    datagrams_.reserve(most_datagrams);
}

rte_mbuf* fragment_input::receive(uint16_t port, parsed_frame& parsed, transit_port* transit, bool steered) {
    const wire::frame_headers& headers = parsed.headers;
    const wire::flow_key addresses{.local_address = headers.ip.destination,
                                   .remote_address = headers.ip.source,
                                   .zone = wire::zone_id::of(port, headers.ethernet.vlan)};
    if (!steered && parts_.handover.send_to_owner(addresses, parsed.frame, port)) {
        return nullptr;
    }
    const wire::bytes packet = packet::first_bytes(*parsed.frame).subspan(headers.ip_offset());
    net::fragment part{packet::buffer(parsed.frame), headers, wire::position_of(packet, headers.ip)};
    while (buffers_held_ + parsed.frame->nb_segs > most_buffers && !datagrams_.empty()) {
        give_up(datagrams_.front());
    }
    datagram& whole = find_or_add(addresses, part.position.id + (headers.shim.channel() << 32), transit);
    if (whole.decided == fate::undecided && part.position.offset == 0) {
        decide(whole, port, parsed);
    }
    if (whole.decided == fate::undecided || whole.decided == fate::reassemble) {
        try {
            return hold(whole, part);
        } catch (const std::bad_alloc&) {
            parts_.counts.pipeline.add(counter::drop_tcp_fragment, part.frame != nullptr ? 1 : 0);
            give_up(whole);
            return nullptr;
        }
    }
    pass_on(whole, part);
    for (net::fragment& earlier : release(whole)) {
        pass_on(whole, earlier);
    }
    if (whole.bytes_passed >= whole.length) {
        erase(whole);
    }
    return nullptr;
}

fragment_input::datagram& fragment_input::find_or_add(const wire::flow_key& addresses, uint64_t id,
                                                      transit_port* transit) {
    const auto found = std::ranges::find_if(
        datagrams_, [&](const datagram& each) { return each.id == id && each.addresses == addresses; });
    if (found != datagrams_.end()) {
        return *found;
    }
    if (datagrams_.size() == most_datagrams) {
        give_up(datagrams_.front());
    }
    const instant deadline =
        parts_.tcp.now() + (transit != nullptr ? first_fragment_timeout : reassembly_timeout);
    next_deadline_ = std::min(next_deadline_, deadline);
    datagrams_.push_back({.addresses = addresses,
                          .id = id,
                          .transit = transit,
                          .decided = transit != nullptr ? fate::undecided : fate::reassemble,
                          .deadline = deadline});
    return datagrams_.back();
}

void fragment_input::decide(datagram& whole, uint16_t port, parsed_frame& first) {
    constexpr uint32_t ports_length = 4;
    whole.deadline = parts_.tcp.now() + reassembly_timeout;
    if (first.headers.ip.payload_length < ports_length || !first.parse_key(port, ports_length)) {
        whole.decided = fate::bridge;
        return;
    }
    whole.owner = parts_.handover.place().owner_of(first.segment.key);
    if (whole.owner != parts_.handover.place().index) {
        whole.decided = fate::steer;
    } else {
        whole.decided = whole.transit->terminates(first) ? fate::reassemble : fate::bridge;
    }
}

void fragment_input::pass_on(datagram& whole, net::fragment& part) {
    whole.bytes_passed += part.position.length;
    if (part.position.last) {
        whole.length = part.position.offset + part.position.length;
    }
    if (whole.decided == fate::steer) {
        parts_.handover.send(whole.owner, {part.frame.release(), whole.addresses.zone.port(),
                                           handed_frame::kind::steered_fragment});
    } else {
        whole.transit->bridge_fragment(part);
    }
}

rte_mbuf* fragment_input::hold(datagram& whole, net::fragment& part) {
    using outcome = net::partial_datagram::outcome;
    const uint16_t buffers = part.frame->nb_segs;
    const outcome result = parts_.level.too_low_for_data() ? outcome::inconsistent : whole.held.add(part);
    if (result != outcome::added) {
        if (whole.decided == fate::undecided) {
            whole.transit->bridge_fragment(part);
        } else {
            parts_.counts.pipeline.add(counter::drop_tcp_fragment);
        }
        if (result == outcome::inconsistent) {
            give_up(whole);
        }
        return nullptr;
    }
    whole.buffers += buffers;
    buffers_held_ += buffers;
    if (!whole.held.complete()) {
        return nullptr;
    }
    packet::buffer assembled = whole.held.assemble(parts_.buffers);
    if (assembled == nullptr) {
        give_up(whole);
        return nullptr;
    }
    parts_.counts.pipeline.add(counter::reassembled);
    erase(whole);
    return assembled.release();
}

std::vector<net::fragment> fragment_input::release(datagram& whole) {
    buffers_held_ -= std::exchange(whole.buffers, 0);
    return whole.held.release();
}

void fragment_input::give_up(datagram& whole) {
    for (net::fragment& part : release(whole)) {
        if (whole.decided == fate::undecided) {
            whole.transit->bridge_fragment(part);
        } else {
            parts_.counts.pipeline.add(counter::drop_tcp_fragment);
        }
    }
    erase(whole);
}

void fragment_input::erase(datagram& whole) {
    buffers_held_ -= whole.buffers;
    datagrams_.erase(datagrams_.begin() + (&whole - datagrams_.data()));
}

void fragment_input::expire(instant now) {
    next_deadline_ = never;
    for (size_t i = 0; i < datagrams_.size();) {
        if (datagrams_[i].deadline <= now) {
            give_up(datagrams_[i]);
        } else {
            next_deadline_ = std::min(next_deadline_, datagrams_[i++].deadline);
        }
    }
}

}  // namespace aceline::pipeline
