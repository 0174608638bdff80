// Whether ECN-capable control packets and retransmissions get through (ECN++ section 3.2.8).
#pragma once

#include "base/seq32.h"
#include "ecn/saturate.h"

namespace aceline::ecn {

// Each question returns true once the connection has been stuck for long enough to suspect them.
class control_path {
public:
    static constexpr uint32_t failures_to_give_up = 2;

    void on_acceptable_segment() { tries_ = 0; }
    // We are about to send a probe, or to answer a SYN/ACK.
    bool on_try() {
        add_saturating(tries_, 1);
        return tries_ > failures_to_give_up;
    }
    // We are about to acknowledge the same data again.
    bool on_duplicate(seq32 seq) {
        // Enough to tell a segment from its neighbours.
        const auto digest = static_cast<uint8_t>(seq.raw % 251);
        tries_ = digest == duplicate_digest_ ? tries_ : 0;
        duplicate_digest_ = digest;
        return on_try();
    }

private:
    uint8_t tries_ = 0;
    uint8_t duplicate_digest_ = 0;
};

}  // namespace aceline::ecn
