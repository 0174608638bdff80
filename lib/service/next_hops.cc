#include "service/next_hops.h"

namespace aceline::service {
namespace {

// A flow that depends on a change notices within a retransmission timeout, which is at most a minute.
constexpr duration next_hop_lifetime = 3min;

}  // namespace

uint32_t next_hop_cache::hash_of(wire::zone_id zone, const wire::mac_address& mac) const {
    std::array<uint8_t, 16> padded{};
    wire::store_raw(padded.data(), mac);
    return hash_of(zone, wire::ip_address::load_v6(padded.data()));
}

bool next_hop_cache::on_announcement(wire::zone_id zone, const wire::ip_address& address,
                                     const wire::mac_address& mac) {
    const uint32_t hash = hash_of(zone, address);
    const std::optional<wire::mac_address> before = neighbours_.find(hash, instant::min());
    if (before && *before != mac) {
        on_replaced(zone, *before, mac);
    }
    neighbours_.set(hash, mac, tcp_.now());
    paths_.set(hash, mac, tcp_.now());
    return before != mac;
}

void next_hop_cache::on_path(const packet::path& route) {
    if (!route.prefix.has_shim()) {
        paths_.set(hash_of(route.key.zone, route.key.remote_address), route.remote_mac, tcp_.now());
    }
}

void next_hop_cache::on_replaced(wire::zone_id zone, const wire::mac_address& before,
                                 const wire::mac_address& after) {
    replacements_.set(hash_of(zone, before), after, tcp_.now());
    replacements_.set(hash_of(zone, after), after, tcp_.now());  // it may have been replaced itself earlier
}

wire::mac_address next_hop_cache::next_hop_for(const packet::path& route) const {
    // A session or a label belongs to one neighbour, and another's may have the same addresses in it.
    if (route.prefix.has_shim()) {
        return route.remote_mac;
    }
    const instant recent = tcp_.now() - next_hop_lifetime;
    const uint32_t remote = hash_of(route.key.zone, route.key.remote_address);
    const wire::mac_address mac = paths_.find(remote, recent).value_or(route.remote_mac);
    // When a shared address moves to another host, the first host keeps its own.
    if (neighbours_.find(remote, instant::min()) == mac) {
        return mac;
    }
    return replacements_.find(hash_of(route.key.zone, mac), recent).value_or(mac);
}

}  // namespace aceline::service
