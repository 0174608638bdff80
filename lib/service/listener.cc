#include "service/listener.h"

#include "service/admission.h"

namespace aceline::service {

listener::listener(context& worker, const listener_settings& config, server_board& board,
                   const listener* previous, std::shared_ptr<const std::vector<tcp::profile>> of_circuits)
    : origin{.ctx = worker, .name = config.name, .circuit_profiles = std::move(of_circuits)},
      config_(config) {
    if (const auto* proxy = std::get_if<proxy_settings>(&config_.action)) {
        pool_ = std::make_unique<server_pool>(worker, name, *proxy, board,
                                              previous != nullptr ? previous->pool() : nullptr);
    }
}

std::optional<counter> listener::reason_to_refuse(const tcp::client_key& client, bool has_cookie) const {
    if ((has_cookie || !ctx.draining) && pool_ != nullptr && !pool_->any_up()) {
        return counter::refused_no_server;
    }
    switch (obstacle_to_new_flow(ctx, client, has_cookie)) {
        case obstacle::draining:
            return counter::refused_draining;
        case obstacle::table_full:
            return counter::refused_table_full;
        case obstacle::no_memory:
            return counter::refused_no_memory;
        case obstacle::none:
            break;
    }
    return std::nullopt;
}

verdict listener::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    const std::optional<tcp::cookie> cookie = arrived.opens() ? std::nullopt : ctx.tcp.check_cookie(arrived);
    if (!arrived.opens() && !cookie) {
        if (!ctx.tcp.drop_if_ahead_of_cookie(arrived)) {
            ctx.tcp.refuse(arrived, reply);
        }
        return {};
    }
    const tcp::client_key client =
        ctx.tcp.subscriber_at(reply).value_or(tcp::client_key::of_peer(arrived.key));
    const std::optional<counter> reason = reason_to_refuse(client, cookie.has_value());
    // Only a client that returns a cookie displaces a flow, so that a forged SYN cannot.
    flow* const displaced = reason == counter::refused_table_full && ctx.cookies_allowed()
                                ? flow_to_displace(ctx, client)
                                : nullptr;
    if (reason && displaced == nullptr) {
        ctx.counted.add(*reason);
        ctx.tcp.refuse(arrived, reply);
        return {};
    }
    if (cookie && displaced != nullptr) {
        displaced->displace();
    }
    if (!cookie && (displaced != nullptr || ctx.must_stay_stateless())) {
        if (ctx.cookies_allowed()) {
            ctx.tcp.send_cookie(arrived, reply, client_profile(reply));
        } else {
            ctx.counted.add(counter::drop_half_open);
        }
        return {};
    }
    // The handshake goes back the way the SYN came, so a forged one costs no neighbour entry.
    packet::path route = reply;
    route.set_link_version(ctx.net.link_version());
    const incoming from{arrived, route, cookie, client};
    tcp::connection* leg = pool_ != nullptr
                               ? open_proxied_flow(*this, from)
                               : open_terminating_flow(*this, std::get<terminate_kind>(config_.action), from);
    if (leg == nullptr) {
        ctx.counted.add(counter::refused_no_memory);
        ctx.tcp.refuse(arrived, reply);
    }
    return {.deliver_to = cookie ? leg : nullptr};
}

}  // namespace aceline::service
