// HyStart++ (RFC 9406): leaves the first slow start when the round-trip time rises, before any loss.
#pragma once

#include "cc/window.h"

namespace aceline::cc {

class hystart {
public:
    // Returns the share of slow start's growth that this ACK may have, and may end slow start.
    double on_ack(congestion_window& window, const ack_event& ack);

private:
    static constexpr uint32_t unknown = std::numeric_limits<uint32_t>::max();

    bool conservative() const { return baseline_ != unknown; }

    // The least round-trip times, in microseconds.
    uint32_t last_round_ = unknown;
    uint32_t this_round_ = unknown;
    uint32_t baseline_ = unknown;
    uint8_t samples_ = 0;
    uint8_t conservative_rounds_ = 0;
};

}  // namespace aceline::cc
