#pragma once

#include "base/intrusive_list.h"
#include "base/seq32.h"
#include "tcp/coarse_time.h"
#include "tcp/flow_table.h"

namespace aceline::tcp {

// All that is kept of a connection in TIME-WAIT.
struct time_wait_record final : table_entry, list_hook<time_wait_record> {
    static constexpr duration lifetime = 60s;

    explicit time_wait_record(const packet::path& route) : table_entry(true) { route_ = route; }

    coarse_time since;
    seq32 send_next;
    seq32 receive_next;
    uint32_t timestamp_offset = 0;
    uint32_t peer_timestamp = 0;
    uint16_t window = 0;
    uint8_t ace = 0;
    bool timestamps : 1 = false;
    bool has_option : 1 = false;
    // If the last ACK is lost, only its repeat can tell of the last marked bytes. Untouched without
    // `has_option`.
    std::array<uint32_t, 3> option_values;
};

}  // namespace aceline::tcp
