#pragma once

#include <string>
#include <vector>

#include "aqm/settings.h"
#include "net/settings.h"
#include "service/settings.h"
#include "subscribers/settings.h"
#include "tcp/settings.h"

namespace aceline::pipeline {

struct port_settings {
    std::string name;
    uint16_t mtu = 1500;
    aqm::settings egress;

    friend bool operator==(const port_settings&, const port_settings&) = default;
};

// All that a worker is told. Everywhere a port is named by its index in `ports`.
struct settings {
    std::vector<port_settings> ports;
    net::settings net;
    service::settings services;
    tcp::limits limits;
    aceline::subscribers::settings subscribers;

    friend bool operator==(const settings&, const settings&) = default;
};

}  // namespace aceline::pipeline
