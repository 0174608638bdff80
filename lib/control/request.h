// What clients may ask: a line of JSON on the control socket, or HTTP on the metrics address.
#pragma once

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "base/time.h"
#include "ecn/policy.h"
#include "subscribers/store.h"
#include "wire/address.h"

namespace aceline::control {

struct stats_request {};
struct reload_request {};
struct upgrade_request {};

// A circuit's id or a node's name.
struct subscriber_name {
    std::string id;
    std::optional<subscribers::kind> which;
};

enum class subscriber_order : uint8_t { worst, bytes, rate, use, delay, rtt, loss, drops, marks };

struct subscribers_request {
    subscriber_name name;  // empty: all
    subscriber_order sort = subscriber_order::worst;
    bool tree = false;  // each node comes below its parent, whatever `sort` is
    bool overridden = false;
    uint64_t limit = 0;  // on circuits, and on nodes; 0 is none
};

struct rate_request {
    subscriber_name name;
    subscribers::rate_override rates;  // at least one is set, unless `clear` is
    bool clear = false;
};

enum class flow_order : uint8_t { age, bytes, rate, rtt, marks, retransmissions };
// The access leg is the one whose peer is in a circuit, or else the client's.
enum class flow_leg : uint8_t { both, client, server, access };

// A flow is listed if it matches all that is set, on either leg.
struct flows_request {
    std::optional<std::string> service;
    std::optional<wire::ip_prefix> address;
    std::optional<uint16_t> port;
    std::optional<ecn::mode> feedback;
    bool fallback = false;
    subscriber_name subscriber;
    std::optional<flow_order> sort;  // largest first
    flow_leg leg = flow_leg::both;   // that `sort` measures
    uint64_t limit = 0;              // 0 is none
};

struct drain_request {
    duration timeout = 60s;
    bool wait = true;
};

enum class capture_direction : uint8_t { both, in, out };

struct capture_request {
    std::vector<uint16_t> ports;  // empty: all
    capture_direction direction = capture_direction::both;
    std::string filter;  // as in pcap-filter(7)
    uint32_t snap_length = 262144;
    uint64_t count = 0;  // 0 is no limit
    duration time{};     // 0 is no limit
};

using request = std::variant<stats_request, flows_request, reload_request, drain_request, capture_request,
                             upgrade_request, subscribers_request, rate_request>;

bool is_complete_request(std::string_view received);
// Throws input_error.
request parse_request(std::string_view line, const std::vector<std::string>& port_names);

struct http_request {
    std::string method;  // empty if it is not HTTP
    std::string path;
    std::string query;
};

bool is_complete_http_request(std::string_view received);
http_request parse_http_request(std::string_view received);

}  // namespace aceline::control
