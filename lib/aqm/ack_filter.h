// Thins pure ACKs that wait in the queue, and keeps their ECN feedback whole (RFC 9768 section 3.3.3).
#pragma once

#include <array>

#include "aqm/frame_store.h"
#include "base/seq32.h"

namespace aceline::aqm {

class ack_filter {
public:
    // Sees every frame before it is queued. Returns the queued ACK that this one may replace, or null.
    queued_frame* redundant_before(const queued_frame& arriving);
    // Called when that frame replaced none, and has been queued.
    void on_queued(queued_frame& frame);

private:
    struct flow {
        queued_frame* last = nullptr;  // the flow's newest ACK; it may have left, and its record been reused
        uint32_t flow_hash = 0;
        seq32 newest;       // the acknowledgment number of `last`
        seq32 covers_from;  // the acknowledgment number of the ACK before `last`
        uint8_t known = 0;  // how many of these two numbers are valid
    };

    std::array<flow, 1024> flows_{};
    std::optional<seq32> arriving_ack_;
};

}  // namespace aceline::aqm
