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
    // The frame last seen replaced none, and is now queued here.
    void on_queued(queued_frame& frame);

private:
    struct flow {
        queued_frame* last = nullptr;  // may since have left, and its record be in use again
        uint32_t flow_hash = 0;
        seq32 newest;       // the acknowledgment number of `last`
        seq32 covers_from;  // that of the ACK before it
        uint8_t known = 0;  // how many of these two numbers are
    };

    std::array<flow, 1024> flows_{};
    std::optional<seq32> arriving_ack_;
};

}  // namespace aceline::aqm
