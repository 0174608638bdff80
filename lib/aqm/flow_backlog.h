// How much each flow has in one egress stage, so that our own senders can keep to their share of it.
#pragma once

#include <algorithm>
#include <vector>

#include "base/time.h"

namespace aceline::aqm {

// Flows that hash alike are counted together. That only makes them careful.
class flow_backlog {
public:
    // It takes no memory and no time until a sender asks.
    bool in_use() const { return !buckets_.empty(); }
    void start() { buckets_.resize(size_t{1} << bits); }

    uint32_t bytes(uint32_t flow_hash) const { return buckets_[index_of(flow_hash)].bytes; }
    duration last_wait(uint32_t flow_hash) const {
        const bucket& found = buckets_[index_of(flow_hash)];
        return found.last_flow == static_cast<uint16_t>(flow_hash) ? found.last_wait * wait_unit : duration{};
    }

    void add(uint32_t flow_hash, uint32_t length) { buckets_[index_of(flow_hash)].bytes += length; }
    void remove(uint32_t flow_hash, uint32_t length) { buckets_[index_of(flow_hash)].bytes -= length; }
    void note_wait(uint32_t flow_hash, duration wait) {
        bucket& found = buckets_[index_of(flow_hash)];
        found.last_flow = static_cast<uint16_t>(flow_hash);
        found.last_wait = static_cast<uint16_t>(std::min<int64_t>(wait / wait_unit, UINT16_MAX));
    }

private:
    static constexpr unsigned bits = 15;
    static constexpr duration wait_unit{1 << 15};

    struct bucket {
        uint32_t bytes = 0;
        uint16_t last_flow = 0;
        uint16_t last_wait = 0;
    };

    static size_t index_of(uint32_t flow_hash) { return flow_hash * 0x9e3779b1U >> (32 - bits); }

    std::vector<bucket> buckets_;
};

}  // namespace aceline::aqm
