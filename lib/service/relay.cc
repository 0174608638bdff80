#include "service/relay.h"

namespace aceline::service {

relay::relay(origin& from, const tcp::profile& client_profile, const tcp::profile& server_profile)
    : flow(from, client_profile), server_(from.ctx.tcp, *this, server_profile) {}

void relay::reset() {
    client().abort();
    server_.abort();
}

void relay::dial(const packet::path& route, const std::optional<tcp::syn_offer>& impersonate) {
    server_.charge_like(client());
    server_open_ = server_.connect(route, {client().segment_payload(), impersonate});
    client().feed(server_);
}

void relay::renew_server(const tcp::profile& config) {
    std::destroy_at(&server_);
    std::construct_at(&server_, ctx().tcp, *this, config);
    server_open_ = false;
}

void relay::on_established(tcp::connection& leg) {
    if (&leg != &server_) {
        end_half_open();
        return;
    }
    server_answered_ = true;
    if (client().state() == tcp::state::syn_held) {
        client().accept({.payload_limit = server_.segment_payload()});
    }
}

void relay::on_closed(tcp::connection& leg, tcp::close_reason reason) {
    (&leg == &server_ ? server_open_ : client_open_) = false;
    note_close(reason);
    if (!client_open_ && !server_open_) {
        finish();
    } else if (!server_answered_) {
        opposite(leg).abort();
    } else if (reason != tcp::close_reason::finished) {
        // We have acknowledged what the other leg still holds.
        opposite(leg).abort_when_delivered();
    }
}

void relay::persist(tcp::snapshot& ar) {
    flow::persist(ar);
    ar.field(8, client_open_, true);
    ar.field(9, server_open_, true);
    ar.field(10, server_answered_, true);
    if (ar.reading()) {
        server_.charge_like(client());
    }
    ar.record(11, true, [&] { server_.persist(ar); });
    if (ar.reading() && client().is_open() && server_.is_open()) {
        client().feed(server_);
    }
}

}  // namespace aceline::service
