#include "service/listener.h"

namespace aceline::service {

listener::listener(context& worker, const listener_settings& chosen, health_board& board,
                   const listener* previous)
    : origin{worker, chosen.name}, chosen_(chosen) {
    if (const auto* proxy = std::get_if<proxy_settings>(&chosen_.action)) {
        pool_ = std::make_unique<server_pool>(worker, name, *proxy, board,
                                              previous != nullptr ? previous->pool() : nullptr);
    }
}

std::optional<counter> listener::reason_to_refuse() const {
    switch (home.obstacle_to_new_flow()) {
        case obstacle::draining:
            return counter::refused_draining;
        case obstacle::table_full:
            return counter::refused_table_full;
        case obstacle::no_memory:
            return counter::refused_no_memory;
        case obstacle::none:
            break;
    }
    return pool_ != nullptr && !pool_->any_up() ? std::optional(counter::refused_no_server) : std::nullopt;
}

verdict listener::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    const std::optional<tcp::cookie> cookie = arrived.opens() ? std::nullopt : home.tcp.check_cookie(arrived);
    if (!arrived.opens() && !cookie) {
        if (!home.tcp.drop_if_ahead_of_cookie(arrived)) {
            home.tcp.refuse(arrived, reply);
        }
        return {};
    }
    if (const auto reason = reason_to_refuse()) {
        home.counted.add(*reason);
        home.tcp.refuse(arrived, reply);
        return {};
    }
    if (!cookie && home.must_stay_stateless()) {
        if (home.cookies_allowed()) {
            home.tcp.send_cookie(arrived, reply, chosen_.client);
        } else {
            home.counted.add(counter::drop_half_open);
        }
        return {};
    }
    // The handshake goes back the way the SYN came, so a forged one costs no neighbour entry.
    packet::path route = reply;
    route.link_version = home.net.link_version();
    const caller from{arrived, route, cookie};
    tcp::connection& leg = pool_ != nullptr
                               ? open_proxied_flow(*this, from)
                               : open_terminating_flow(*this, std::get<terminate_kind>(chosen_.action), from);
    return {.deliver_to = cookie ? &leg : nullptr};
}

}  // namespace aceline::service
