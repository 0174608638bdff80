// A client, the appliance and a server on virtual time, with ends that a test drives by hand.
#pragma once

#include <gtest/gtest.h>

#include <map>
#include <set>

#include "drivers/emulated/network.h"
#include "tcp/connection.h"

namespace aceline::service::test {

using emulated::fate;
using emulated::frame;
using tcp::close_reason;

wire::ip_address ip(std::string_view text);
wire::ip_prefix prefix(std::string_view text);
wire::endpoint at(std::string_view text);
std::string random_text(size_t size);

// One end of a connection. It keeps all that it receives.
class stream final : public tcp::application {
public:
    stream(tcp::stack& stack, const tcp::profile& config) : profile_(config), leg(stack, *this, profile_) {}

    void write(std::string_view text);

private:
    void on_established(tcp::connection& /*leg*/) override { established = true; }
    void on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) override;
    void on_urgent(tcp::connection& /*leg*/, uint32_t ahead) override {
        urgent_marks.insert(received.size() + ahead);
    }
    void on_fin(tcp::connection& /*leg*/) override { ended = true; }
    void on_closed(tcp::connection& /*leg*/, close_reason reason) override { closed = reason; }

    tcp::profile profile_;
    std::deque<std::string> written_;

public:
    tcp::connection leg;
    std::string received;
    std::set<size_t> urgent_marks;  // where in `received` the urgent pointer has pointed
    bool established = false;
    bool ended = false;
    std::optional<close_reason> closed;
};

// The applications of one machine.
class machine final : public pipeline::activity {
public:
    explicit machine(pipeline::worker& worker) : worker_(worker) {}

    stream& connect(const wire::endpoint& to, std::optional<wire::ip_address> from = std::nullopt,
                    const std::optional<tcp::syn_offer>& offer = std::nullopt);

    void poll(instant /*now*/) override {}
    instant next_deadline() const override { return never; }
    bool on_unmatched(const tcp::segment& arrived, const packet::path& reply) override;

    tcp::profile profile;
    uint16_t next_port = 40000;
    // A port that is in neither set refuses.
    std::vector<uint16_t> listening{80};
    std::vector<uint16_t> silent;
    std::deque<stream> accepted;
    std::function<void(stream&)> on_accept;  // before the SYN/ACK leaves

private:
    pipeline::worker& worker_;
    std::deque<stream> opened_;
};

class rig : public testing::Test {
protected:
    // Joins the three with links of 5 ms. The client is 198.18.0.2 and 2001:db8::2.
    void build(const pipeline::settings& far_end, emulated::node_options options);
    void TearDown() override;

    [[nodiscard]] bool eventually(const std::function<bool()>& done, duration limit = 10s) {
        return net.run_until(done, limit);
    }
    uint64_t count(std::string_view name) const { return box->counter("service", name); }
    // Opens a connection, and returns the client's end and the server's. Throws if it does not open.
    std::pair<stream&, stream&> open(std::string_view to);
    // Sends `size` bytes each way on an open connection, closes it, and checks what arrived.
    void finish(stream& near, stream& far, size_t size = 20'000);
    void transfer(std::string_view to, size_t size = 20'000) {
        const auto [near, far] = open(to);
        finish(near, far, size);
    }
    // No flow and no buffer is left.
    void expect_all_released(duration limit = 10s);
    // From now on the client's windows are closed, as if it did not read. Undone by clear_callbacks().
    void stop_reading(uint16_t below_port = UINT16_MAX);
    // SYNs whose senders do not exist.
    void forge_syns(const wire::endpoint& to, const wire::mac_address& through, uint32_t count);

    emulated::network net;
    pipeline::settings config;
    pipeline::settings near_settings = emulated::host_settings({{"198.18.0.2/24", "2001:db8::2/64"}});
    emulated::node* box = nullptr;
    emulated::node* client_node = nullptr;
    emulated::node* server_node = nullptr;
    machine* client = nullptr;
    machine* server = nullptr;
    emulated::link* lan = nullptr;  // forward is towards the server on both
    emulated::link* wan = nullptr;

private:
    uint32_t forged_ = 0;
};

// The appliance is .1 and ::1 on both links, and proxies 198.18.0.1:80 to the server, 198.18.1.2:80.
class proxy_rig : public rig {
protected:
    static constexpr std::string_view front = "198.18.0.1:80";

    proxy_rig();
    void start(emulated::node_options options = {});
    listener_settings& web() { return config.services.listeners[0]; }
    proxy_settings& pool() { return std::get<proxy_settings>(web().action); }
};

// The appliance has no address, and splits port 80. The server is 198.18.0.9 and 2001:db8::9.
class inline_rig : public rig {
protected:
    static constexpr std::string_view target = "198.18.0.9:80";

    inline_rig();
    void start(emulated::node_options options = {});
    inline_settings& mode() { return *config.services.inline_mode; }

    pipeline::settings far_settings = emulated::host_settings({{"198.18.0.9/24", "2001:db8::9/64"}});
    std::vector<std::byte> record;
};

}  // namespace aceline::service::test
