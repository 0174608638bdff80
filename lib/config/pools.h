// Readers of a pool's servers and health check.
#pragma once

#include "config/reader.h"
#include "service/settings.h"

namespace aceline::config {

// "198.18.1.2:80", followed by any of "weight=N" and "backup".
value_type<service::pool_server> pool_server_type();
service::health_check read_health_check(const block& keys);

}  // namespace aceline::config
