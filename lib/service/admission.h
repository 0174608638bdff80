// Whether a client may begin a flow. One that has taken more than its share is the first to be turned away.
#pragma once

#include "service/flow.h"

namespace aceline::service {

// Why no flow can begin now.
enum class obstacle : uint8_t { none, draining, table_full, no_memory };

// If the table is full, this first tries to end a split flow that has long been idle. A client with a cookie
// was accepted before any drain began.
obstacle obstacle_to_new_flow(const context& ctx, const tcp::client_key& client, bool has_cookie);

// The table is full: an idle flow of a client that has far more than `newcomer`, or null. Only a few flows
// are looked at. A second call finds the same one, if it is still idle.
flow* flow_to_displace(context& ctx, const tcp::client_key& newcomer);

}  // namespace aceline::service
