#pragma once

#include "service/server_pool.h"
#include "service/split_record.h"

namespace aceline::service {

class shared_state {
public:
    struct leftover {
        split_entry flow;
        split_entry* slot;
    };

    health_board health;
    std::span<split_entry> record;
    std::vector<leftover> leftovers;  // what the record held before any worker ran
};

}  // namespace aceline::service
