#pragma once

#include "service/flow.h"

namespace aceline::service {

// Two legs back to back. Bytes, FINs and resets cross in order, and each window follows the other leg's
// queue.
class relay : public flow {
public:
    void reset() override;
    void persist(tcp::snapshot& ar) override;
    const tcp::connection* server_leg() const override { return &server_; }

    void on_established(tcp::connection& leg) override;
    void on_data(tcp::connection& leg, std::span<packet::slice> payload) override {
        opposite(leg).write(payload);
    }
    void on_fin(tcp::connection& leg) override { opposite(leg).shutdown(); }
    void on_urgent(tcp::connection& leg, uint32_t ahead) override { opposite(leg).mark_urgent(ahead); }
    void on_closed(tcp::connection& leg, tcp::close_reason reason) override;

protected:
    relay(origin& from, const tcp::profile& client_profile, const tcp::profile& server_profile);
    ~relay() = default;

    tcp::connection& server() { return server_; }
    const tcp::connection& server() const { return server_; }
    tcp::connection& opposite(const tcp::connection& leg) { return &leg == &server_ ? client() : server_; }
    // The server leg must be fresh, and the route's key available.
    void dial(const packet::path& route, const std::optional<tcp::syn_offer>& impersonate = std::nullopt);
    // Replaces a server leg that is unopened, or is in its on_closed.
    void renew_server(const tcp::profile& config);
    bool server_answered() const { return server_answered_; }

private:
    tcp::connection server_;
    bool client_open_ = true;  // until its on_closed
    bool server_open_ = false;
    bool server_answered_ = false;
};

}  // namespace aceline::service
