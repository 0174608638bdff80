// What an AccECN sender watches for in its feedback, once the handshake is over.
#pragma once

#include <optional>

#include "base/archive.h"
#include "base/random.h"
#include "ecn/counters.h"
#include "ecn/decoder.h"

namespace aceline::ecn {

// Whether the first data all arrives as CE (RFC 9768 section 3.2.2.3), or all as Not-ECT (appendix A.4).
class first_rounds_test {
public:
    bool running() const { return may_be_all_ce_ || may_be_bleached_; }
    std::optional<fallback> on_ack(const ack_facts& facts, const decoded& step, const mark_counts& reported);

    void persist(archive& ar) {
        ar.field(1, segments_);
        rounds_ = ar.value(2, rounds_) & 0b111;
        may_be_all_ce_ = ar.value(3, may_be_all_ce_);
        may_be_bleached_ = ar.value(4, may_be_bleached_);
    }

private:
    uint8_t segments_ = 0;
    uint8_t rounds_ : 3 = 0;
    bool may_be_all_ce_ : 1 = true;
    bool may_be_bleached_ : 1 = true;
};

// Section 5.3: now and then a segment is sent as CE, and the peer must report it.
class deliberate_mark {
public:
    // Draws how many segments go before the next, one in `one_in` on average.
    void schedule(uint32_t one_in, random_source& random);
    bool due() const { return state_ == state::waiting && position_ == 0; }
    bool in_flight() const { return state_ >= state::in_flight; }
    bool enabled() const { return state_ != state::disabled; }

    // For new data. True if it is to be sent as CE.
    bool on_data(const wire::tcp_header& header, const departure& what);
    // The mark may be lost with its segment, so its absence proves nothing.
    void on_retransmission() { state_ = in_flight() ? state::unprovable : state_; }

    enum class verdict : uint8_t { pending, passed, concealed };
    // Takes our own mark out of `step`: it is no sign of congestion.
    verdict on_ack(const wire::tcp_header& header, const ack_facts& facts, decoded& step);

    void persist(archive& ar) {
        ar.field(1, state_);
        ar.field(2, position_);
        ar.field(3, bytes_);
    }

private:
    enum class state : uint8_t { disabled, waiting, in_flight, unprovable };

    // While waiting, the segments still to go. Once the mark is sent, its sequence number.
    uint32_t position_ = 0;
    uint16_t bytes_ = 0;
    state state_ = state::disabled;
};

}  // namespace aceline::ecn
