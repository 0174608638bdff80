#pragma once

#include "service/port_table.h"
#include "service/server_board.h"
#include "service/split_record.h"

namespace aceline::service {

class shared_state {
public:
    struct leftover {
        split_entry flow;
        split_shims shims;
        split_entry* slot;
    };

    server_board servers;
    // The server ports of the split flows and orphans that the current rules may not cover.
    port_table retired_ports;
    // Reloads that have been prepared for a worker and that it has not applied yet.
    std::atomic<uint32_t> pending_reloads = 0;
    std::span<split_entry> record;
    std::vector<leftover> leftovers;  // what the record held before any worker ran
};

}  // namespace aceline::service
