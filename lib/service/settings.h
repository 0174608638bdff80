#pragma once

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "tcp/settings.h"
#include "wire/address.h"

namespace aceline::service {

enum class terminate_kind : uint8_t { echo, discard, source, http };

enum class balance : uint8_t { round_robin, least_connections, source_hash };
enum class proxy_protocol : uint8_t { off, v1, v2 };

// A range of HTTP status codes.
struct status_range {
    uint16_t first = 0;
    uint16_t last = 0;

    friend bool operator==(const status_range&, const status_range&) = default;
};

struct http_check {
    std::string path = "/";
    std::string host;  // empty: the server's address and port
    std::vector<status_range> statuses{{200, 399}};

    friend bool operator==(const http_check&, const http_check&) = default;
};

// With neither `http`, `send` nor `expect`, a check only connects.
struct health_check {
    duration interval = 2s;
    duration timeout = 1s;
    uint32_t rise = 2;
    uint32_t fall = 3;
    std::optional<uint16_t> port;  // unset: the server's own
    std::optional<http_check> http;
    std::string send;
    std::string expect;  // somewhere in the reply; with `http`, in its body

    bool awaits_reply() const { return http || !send.empty() || !expect.empty(); }

    friend bool operator==(const health_check&, const health_check&) = default;
};

struct pool_server : wire::endpoint {
    // An endpoint is a server with the defaults.
    pool_server(const wire::endpoint& where = {}) : wire::endpoint(where) {}
    pool_server(const wire::ip_address& host, uint16_t tcp_port) : wire::endpoint{host, tcp_port} {}

    uint16_t weight = 1;  // its share of new flows; 0 is none
    bool backup = false;  // used only when no other server can be

    friend bool operator==(const pool_server&, const pool_server&) = default;
};

struct proxy_settings {
    std::vector<pool_server> servers;
    service::balance balance = balance::round_robin;
    std::optional<health_check> health;
    uint32_t retries = 2;                   // further servers tried when one refuses or is silent
    duration attempt_timeout = 3s;          // for a silent server, while another remains to be tried
    std::vector<wire::ip_address> sources;  // empty: the address of the interface that leads to the server
    service::proxy_protocol proxy_protocol = proxy_protocol::off;
    bool accept_early = false;
    tcp::profile server;

    friend bool operator==(const proxy_settings&, const proxy_settings&) = default;
};

struct listener_settings {
    std::string name;
    wire::endpoint listen;
    tcp::profile client;
    std::variant<terminate_kind, proxy_settings> action;

    friend bool operator==(const listener_settings&, const listener_settings&) = default;
};

struct port_range {
    uint16_t first = 0;
    uint16_t last = 0;

    friend bool operator==(const port_range&, const port_range&) = default;
};

// A flow matches if it matches every part that is not empty.
struct intercept_rule {
    std::vector<port_range> ports;  // the server's
    std::vector<wire::ip_prefix> clients;
    std::vector<wire::ip_prefix> servers;
    std::vector<uint16_t> vlans;   // the outer id; 0 is untagged
    std::optional<uint16_t> from;  // the port on which the client's SYN arrives
    // No part of the match: the profiles of its flows, in place of those of inline_settings::sides.
    std::array<std::optional<tcp::profile>, 2> profiles;

    friend bool operator==(const intercept_rule&, const intercept_rule&) = default;
};

struct inline_side {
    uint16_t port = 0;
    tcp::profile profile;

    friend bool operator==(const inline_side&, const inline_side&) = default;
};

struct inline_settings {
    std::array<inline_side, 2> sides;
    std::vector<intercept_rule> intercept;
    std::vector<intercept_rule> exclude;
    std::string state_file;  // the record of split flows that outlives a crash; empty: none
    bool propagate_link = true;

    friend bool operator==(const inline_settings&, const inline_settings&) = default;
};

struct settings {
    std::vector<listener_settings> listeners;
    std::optional<inline_settings> inline_mode;
    std::vector<tcp::profile> circuit_profiles;  // see subscribers::circuit::profile

    friend bool operator==(const settings&, const settings&) = default;
};

}  // namespace aceline::service
