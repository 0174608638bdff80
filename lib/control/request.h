// What clients may ask: a line of JSON on the control socket, or HTTP on the metrics address.
#pragma once

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "base/time.h"
#include "ecn/policy.h"
#include "wire/address.h"

namespace aceline::control {

struct stats_request {};
struct reload_request {};
struct upgrade_request {};

enum class flow_order : uint8_t { age, bytes, rate, rtt, marks, retransmissions };

// A flow is listed if it matches all that is set, on either leg.
struct flows_request {
    std::optional<std::string> service;
    std::optional<wire::ip_prefix> address;
    std::optional<uint16_t> port;
    std::optional<ecn::mode> feedback;
    bool fallback = false;
    std::optional<flow_order> sort;  // largest first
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
                             upgrade_request>;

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
