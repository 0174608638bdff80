// Spots ACKs that are dropped after the capture point, by the peer sending the same data again and again.
#pragma once

#include "app/analyze/stream.h"

namespace aceline::analyze {

class unheard_acks {
public:
    void on_pure_ack(const segment& sent) {
        common_traits_ = run_ ? common_traits_ & traits_of(sent) : traits_of(sent);
    }

    void on_peer_data(const segment& sent, bool already_acknowledged) {
        constexpr uint64_t more_than_bad_luck = 3;
        if (!already_acknowledged || (run_ && sent.tcp.seq != repeated_)) {
            run_ = {};
        }
        if (already_acknowledged) {
            repeated_ = sent.tcp.seq;
            run_.note(sent.frame);
        }
        if (run_.count == more_than_bad_luck && !repeats_) {
            repeats_ = run_;
            traits_ = common_traits_;
        }
    }

    const evidence& repeats() const { return repeats_; }
    // What all the ACKs had that went unheard.
    uint8_t traits() const { return traits_; }

private:
    evidence run_;
    seq32 repeated_;
    uint8_t common_traits_ = 0;
    evidence repeats_;
    uint8_t traits_ = 0;
};

}  // namespace aceline::analyze
