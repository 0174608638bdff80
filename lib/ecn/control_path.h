// Whether ECN-capable control packets and retransmissions get through (ECN++ section 3.2.8).
#pragma once

#include "base/archive.h"
#include "base/seq32.h"
#include "ecn/saturate.h"

namespace aceline::ecn {

// Counts control packets that drew no answer. on_attempt() and on_duplicate() return true once there have
// been enough in a row to suspect that the path drops them.
class control_path {
public:
    static constexpr uint32_t failures_to_give_up = 2;

    void on_acceptable_segment() { attempts_ = 0; }
    // We are about to send a probe, or to answer a SYN/ACK.
    bool on_attempt() {
        add_saturating(attempts_, 1);
        return attempts_ > failures_to_give_up;
    }
    // We are about to acknowledge the same data again.
    bool on_duplicate(seq32 seq) {
        // One byte of the sequence number is enough to tell a segment from its neighbours.
        const auto digest = static_cast<uint8_t>(seq.raw % 251);
        attempts_ = digest == duplicate_digest_ ? attempts_ : 0;
        duplicate_digest_ = digest;
        return on_attempt();
    }

    void persist(archive& ar) {
        ar.field(1, attempts_);
        ar.field(2, duplicate_digest_);
    }

private:
    uint8_t attempts_ = 0;
    uint8_t duplicate_digest_ = 0;
};

}  // namespace aceline::ecn
