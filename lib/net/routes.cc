#include "net/routes.h"

#include <algorithm>

namespace aceline::net {
namespace {

bool is_link_local(const wire::ip_address& address) {
    return address.octets()[0] == 0xfe && (address.octets()[1] & 0xc0) == 0x80;
}

// RFC 4291 appendix A.
wire::ip_prefix link_local_for(const wire::mac_address& mac) {
    const auto& m = mac.octets;
    const std::array<uint8_t, 16> octets{
        0xfe, 0x80, 0,    0,    0,    0,    0,   0, static_cast<uint8_t>(m[0] ^ 2),
        m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]};
    return {wire::ip_address::load_v6(octets.data()), 64};
}

wire::ip_prefix everything_like(const wire::ip_address& address) {
    return {wire::ip_prefix{address, 0}.network(), 0};
}

}  // namespace

bool interface::owns(const wire::ip_address& address) const {
    return std::ranges::find(addresses, address, &wire::ip_prefix::address) != addresses.end();
}

const wire::ip_address* interface::address_beside(const wire::ip_address& neighbour) const {
    const auto found =
        std::ranges::find_if(addresses, [&](const wire::ip_prefix& own) { return own.contains(neighbour); });
    return found == addresses.end() ? nullptr : &found->address;
}

routing_table::routing_table(const settings& config, const std::vector<link>& links) {
    for (const interface_settings& each : config.interfaces) {
        const auto vlan = wire::vlan_tags::single(each.vlan);
        interface added{wire::zone_id::of(each.port, vlan), vlan, links.at(each.port), each.addresses};
        if (std::ranges::any_of(each.addresses, [](const auto& own) { return !own.address.is_v4(); })) {
            added.addresses.push_back(link_local_for(added.link.mac));
        }
        for (const wire::ip_prefix& own : added.addresses) {
            insert({own, interfaces_.size(), own.address, std::nullopt});
        }
        interfaces_.push_back(std::move(added));
    }
    for (const route_settings& each : config.routes) {
        const auto on = std::ranges::find_if(
            interfaces_, [&](const interface& own) { return own.address_beside(each.via) != nullptr; });
        if (on != interfaces_.end()) {
            add_route(each.to, on - interfaces_.begin(), each.via);
        }
    }
    for (size_t i = 0; i < interfaces_.size(); ++i) {
        for (const wire::ip_address& gateway : config.interfaces[i].gateways) {
            add_route(everything_like(gateway), i, gateway);
        }
    }
}

// Among prefixes of one length, the earlier wins.
void routing_table::insert(const route& added) {
    const auto length_of = [](const route& each) { return each.to.length; };
    routes_.insert(std::ranges::upper_bound(routes_, added.to.length, std::greater{}, length_of), added);
}

void routing_table::add_route(const wire::ip_prefix& to, size_t interface_index,
                              const wire::ip_address& via) {
    const interface& on = interfaces_[interface_index];
    // What passes a link-local router still needs a source that can be answered from afar.
    const wire::ip_address* source = is_link_local(via) ? nullptr : on.address_beside(via);
    for (const wire::ip_prefix& own : on.addresses) {
        if (source == nullptr && own.address.is_v4() == via.is_v4()) {
            source = &own.address;
        }
    }
    if (source != nullptr) {
        insert({to, interface_index, *source, via});
    }
}

const interface* routing_table::interface_in(wire::zone_id zone) const {
    const auto found = std::ranges::find(interfaces_, zone, &interface::zone);
    return found == interfaces_.end() ? nullptr : &*found;
}

std::optional<next_hop> routing_table::find(const wire::ip_address& remote,
                                            std::optional<wire::zone_id> within) const {
    for (const route& each : routes_) {
        const interface& on = interfaces_[each.interface_index];
        if ((!within || on.zone == *within) && each.to.contains(remote)) {
            return next_hop{&on, each.via.value_or(remote), each.source};
        }
    }
    return std::nullopt;
}

bool routing_table::is_router(const wire::ip_address& address) const {
    return std::ranges::any_of(routes_, [&](const route& each) { return each.via == address; });
}

}  // namespace aceline::net
