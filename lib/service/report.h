#pragma once

#include <optional>
#include <string>

#include "tcp/leg_report.h"

namespace aceline::service {

struct flow_report {
    std::string service;  // a listener's name, or "inline"
    duration age{};
    tcp::leg_report client;
    std::optional<tcp::leg_report> server;  // none for `terminate`
    std::string_view close_reason;          // empty while the flow lives
};

// One server of a pool.
struct server_report {
    std::string service;
    wire::endpoint server;
    bool up = true;
    uint64_t active = 0;
    uint64_t connections = 0;
    uint64_t failures = 0;
    uint16_t weight = 1;
    bool backup = false;
};

// Told of each flow that ends, on the worker's thread.
class flow_observer {
public:
    virtual void on_flow_closed(const flow_report& flow) = 0;

protected:
    ~flow_observer() = default;
};

}  // namespace aceline::service
