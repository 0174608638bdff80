#include "net/stack.h"

#include <utility>

#include "net/discovery.h"

namespace aceline::net {

stack::stack(const settings& config, std::vector<link> links, wire::worker_place place, packet::pool& buffers,
             packet::frame_sink& output)
    : links_(std::move(links)),
      place_(place),
      buffers_(buffers),
      output_(output),
      routes_({}, links_),
      icmp_per_second_(config.icmp_per_second) {
    reconfigure(config);
}

void stack::reconfigure(const settings& config) {
    prepared change = prepare(config);
    apply(config, change);
}

stack::prepared stack::prepare(const settings& config) const {
    prepared change{routing_table(config, links_)};
    for (const static_neighbour& each : config.neighbours) {
        const bool is_router = change.routes.is_router(each.address);
        for (const interface& on : change.routes.interfaces()) {
            if (is_router || on.address_beside(each.address) != nullptr) {
                change.fixed_neighbours[{on.zone.raw, each.address}] = each.mac;
            }
        }
    }
    return change;
}

void stack::apply(const settings& config, prepared& change) {
    if (config.announce && place_.index == 0 && change.routes.interfaces() != routes_.interfaces()) {
        announce_again();
    }
    std::swap(routes_, change.routes);
    icmp_per_second_ = config.icmp_per_second;
    neighbours_.configure(config.max_neighbours, change.fixed_neighbours);
    change_link_version();
}

bool stack::owns(wire::zone_id zone, const wire::ip_address& address) const {
    const interface* on = routes_.interface_in(zone);
    return on != nullptr && on->owns(address);
}

bool stack::receive(uint16_t port, const rte_mbuf& frame, const wire::frame_headers& headers, instant now) {
    const wire::bytes bytes = packet::first_bytes(frame);
    const wire::ethernet_header& ethernet = headers.ethernet;
    const interface* on = routes_.interface_in(wire::zone_id::of(port, ethernet.vlan));
    if (on == nullptr) {
        counted_.add(counter::drop_no_interface);
        return false;
    }
    if (ethernet.type == wire::ether_type::arp) {
        return on_discovery(*on, parse_arp(bytes.subspan(ethernet.length())), now);
    }
    const std::optional<datagram> arrived = datagram_in(bytes, headers);
    if (!ethernet.carries_ip()) {
        counted_.add(counter::drop_unsupported);
    } else if (arrived && arrived->ip.fragment) {
        counted_.add(on->owns(arrived->ip.destination) ? counter::drop_fragment : counter::drop_not_ours);
    } else if (!arrived || (arrived->is_icmp() && !arrived->icmp_is_valid())) {
        counted_.add(counter::drop_malformed);
    } else if (arrived->is_icmp() && is_ndp(*arrived)) {
        return on_discovery(*on, parse_ndp(*arrived), now);
    } else {
        on_datagram(*on, *arrived, now);
    }
    return false;
}

void stack::overhear(uint16_t port, const rte_mbuf& frame, instant now) {
    const wire::bytes bytes = packet::first_bytes(frame);
    const wire::frame_headers headers = wire::parse_frame(bytes);
    const interface* on = routes_.interface_in(wire::zone_id::of(port, headers.ethernet.vlan));
    if (const auto message = parse_discovery(bytes, headers); on != nullptr && message) {
        learn_from(*on, *message, now);
    }
}

bool stack::on_discovery(const interface& on, const std::optional<discovery_message>& message, instant now) {
    if (!message) {
        counted_.add(counter::drop_malformed);
        return false;
    }
    if (on.owns(message->sender)) {
        counted_.add(message->sender_mac == on.link.mac ? counter::drop_not_ours
                                                        : counter::address_conflicts);
        return false;
    }
    const bool answers = message->asks && on.owns(message->target);
    if (answers) {
        counted_.add(counter::solicitations_answered);
        send(on, build_answer(on, *message, buffers_));
    }
    const bool news = learn_from(on, *message, now);
    counted_.add(counter::drop_not_ours, answers || news ? 0 : 1);
    return news;
}

bool stack::learn_from(const interface& on, const discovery_message& message, instant now) {
    const bool router = routes_.is_router(message.sender);
    if (!router && on.address_beside(message.sender) == nullptr) {
        return false;
    }
    const neighbour_id id{on.zone.raw, message.sender};
    const bool known = neighbours_.contains(id);
    if (!known && !router && !on.owns(message.target)) {
        // Another worker may be using or awaiting the address that this announces.
        return message.sender == message.target;
    }
    // A client's path starts with the source MAC of its SYN and no lookup, so routers are always tracked.
    const auto before = router || (known && !message.overrides) ? neighbours_.use(id, now) : std::nullopt;
    if ((message.overrides || !before || before == message.sender_mac) &&
        neighbours_.learn(id, message.sender_mac, now)) {
        change_link_version();
    }
    return true;
}

void stack::on_datagram(const interface& on, const datagram& arrived, instant now) {
    const bool icmp = arrived.is_icmp();
    const bool query = icmp && is_listener_query(arrived);
    if (!query && (!on.owns(arrived.ip.destination) || arrived.ethernet.destination.is_group())) {
        counted_.add(counter::drop_not_ours);
    } else if (arrived.ip.source.is_group() || arrived.ethernet.source.is_group() ||
               (!query && arrived.ip.source.is_unspecified())) {
        counted_.add(counter::drop_malformed);
    } else if (icmp ? !query && !arrived.is_ping() : arrived.ip.protocol == wire::ip_protocol::tcp) {
        counted_.add(counter::drop_unsupported);
    } else if (!icmp_limiter_.admit(now, icmp_per_second_)) {
        counted_.add(counter::drop_icmp_rate);
    } else if (query) {
        report_groups(on);
    } else {
        counted_.add(icmp ? counter::pings_answered : counter::icmp_errors_sent);
        send(on, build(icmp ? ping_reply(arrived) : rejection_of(arrived), buffers_));
    }
}

std::optional<packet::path> stack::route_to(const wire::ip_address& remote) const {
    const std::optional<next_hop> hop = routes_.find(remote);
    if (!hop) {
        return std::nullopt;
    }
    return packet::path{
        .key = {.local_address = hop->source, .remote_address = remote, .zone = hop->on->zone},
        .local_mac = hop->on->link.mac,
        .prefix = hop->on->vlan,
        .mtu = hop->on->link.mtu};
}

bool stack::resolve(packet::path& route, instant now) {
    if (route.link_version == packet::path::pinned) {
        return true;
    }
    std::optional<wire::mac_address> mac;
    if (const auto hop = routes_.find(route.key.remote_address, route.key.zone)) {
        mac = neighbours_.use({route.key.zone.raw, hop->address}, now,
                              route.link_version == packet::path::unresolved);
    }
    if (!mac && route.link_version == packet::path::unresolved) {
        return false;
    }
    route.remote_mac = mac.value_or(route.remote_mac);
    route.set_link_version(link_version_);
    return true;
}

void stack::hold(const packet::path& route, packet::buffer frame, instant /*now*/) {
    if (const auto hop = routes_.find(route.key.remote_address, route.key.zone)) {
        neighbours_.hold({route.key.zone.raw, hop->address}, std::move(frame));
    } else {
        counted_.add(counter::drop_unresolved);
    }
}

void stack::run_timers(instant now) {
    solicit(now);
    if (now >= next_announcement_) {
        constexpr duration announce_interval = 2s;  // RFC 5227 section 1.1
        next_announcement_ = std::exchange(announced_once_, true) ? never : now + announce_interval;
        announce();
    }
    // A new version makes every active path look up its neighbour again, which re-solicits stale entries.
    if (now >= next_review_) {
        next_review_ = now + neighbour_table::reachable_time / 3;
        change_link_version();
    }
}

void stack::solicit(instant now) {
    while (const auto id = neighbours_.next_to_ask(now)) {
        if (auto hop = routes_.find(id->address, wire::zone_id{id->zone})) {
            hop->address = id->address;
            counted_.add(counter::solicitations_sent);
            send(*hop->on, build_solicitation(*hop, buffers_));
        }
    }
}

void stack::announce() {
    for (const interface& on : routes_.interfaces()) {
        report_groups(on);
        for (const wire::ip_prefix& own : on.addresses) {
            send(on, build_announcement(on, own.address, buffers_));
        }
    }
}

void stack::report_groups(const interface& on) {
    for (const wire::ip_prefix& own : on.addresses) {
        if (!own.address.is_v4()) {
            send(on, build_listener_report(on, own.address, buffers_));
        }
    }
}

void stack::send(const interface& on, packet::buffer frame) {
    if (frame == nullptr) {
        counted_.add(counter::drop_no_buffer);
        return;
    }
    output_.send(on.zone.port(), std::move(frame));
}

void stack::change_link_version() {
    link_version_ = link_version_ + 1 == packet::path::pinned ? 1 : link_version_ + 1;
}

void stack::append_counters(std::vector<counter_sample>& samples) const {
    counted_.append_to(samples, "net");
    samples.push_back({"net", "neighbours", "Entries in the neighbour table", neighbours_.size(), true});
}

}  // namespace aceline::net
