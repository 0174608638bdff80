// One direction's packets: which passed the capture point, and which of those must have arrived.
//
// The two differ because a packet can be lost after the capture point, and the capture can miss packets. Only
// bytes that were acknowledged, and that had the same IP-ECN field in every copy, prove anything.
#pragma once

#include <deque>

#include "app/analyze/result.h"
#include "ecn/events.h"

namespace aceline::analyze {

// What a path might drop packets for.
enum class trait : uint8_t { ae_flag, accecn_option, ect_without_payload };

inline constexpr std::array all_traits{trait::ae_flag, trait::accecn_option, trait::ect_without_payload};

// For sets of traits, and of codepoints.
template <class Enum>
constexpr uint8_t bit_of(Enum value) {
    return static_cast<uint8_t>(1U << static_cast<unsigned>(value));
}

uint8_t traits_of(const segment& sent);

struct traffic_seen {
    ecn::mark_counts marks;
    uint64_t packets = 0;
    uint64_t control_packets = 0;  // of those, without payload
    uint64_t capable_packets = 0;  // of those, ECT or CE
    uint64_t bytes = 0;
    uint32_t largest_segment = 0;
    bool capable_syn_ack = false;

    uint64_t capable_bytes() const { return marks.ce_bytes + marks.ect0_bytes + marks.ect1_bytes; }
};

// The least that the receiver got, unless the path changed it in a way that it must not.
struct traffic_arrived {
    uint64_t packets = 0;
    uint64_t bytes = 0;
    uint64_t ce_packets = 0;
    uint64_t ce_bytes = 0;
    uint64_t capable_bytes = 0;
    uint64_t unseen_bytes = 0;  // acknowledged, but not in the capture
};

// What one ACK newly covers.
struct coverage {
    uint32_t bytes = 0;
    uint32_t packets = 0;
    uint32_t ce_packets = 0;
    bool after_loss =
        false;  // some of it was sent twice or out of order, so earlier ACKs may have told of it
    bool ends_in_ce = false;
    bool has_gap = false;  // the capture lacks some of it, and probably the ACKs of that time too
    uint64_t first_ce_frame = 0;
    instant mark_time;  // when its first CE packet passed, or else its last packet
};

// When in doubt about the order of two segments, their feedback is `unordered`.
enum class freshness : uint8_t { superseded, unordered, newest };

// One segment, as feedback about the opposite stream.
struct acknowledgement {
    const segment& carrier;
    coverage covered;
    freshness order = freshness::newest;
    bool after_fin = false;  // its sender had sent a FIN before it

    // For the stack's decoders.
    ecn::ack_facts facts(uint32_t segment_size) const {
        return {.delivered_bytes = covered.bytes,
                .delivered_segments = covered.packets,
                .mss = segment_size,
                .advances = order == freshness::newest,
                .old = order == freshness::superseded,
                .has_payload = carrier.payload != 0,
                // An orphaned FIN-WAIT-2 on Linux is as forgetful as TIME-WAIT.
                .after_both_fins = after_fin && carrier.is_pure_ack() && covered.bytes == 0,
                .duplicate_sack = carrier.has_duplicate_sack()};
    }
};

class stream {
public:
    // `segment_size` is the most payload that a packet on the wire holds; 0 if that is not known.
    void add(const segment& sent, uint32_t segment_size);
    // `carrier` is a segment of the opposite direction.
    coverage acknowledge(const segment& carrier);
    // Orders the feedback on one of this stream's segments against that on the earlier ones.
    freshness order(const segment& sent);

    const traffic_seen& seen() const { return seen_; }
    const traffic_arrived& arrived() const { return arrived_; }
    bool syn_seen() const { return syn_seen_; }
    bool is_absent() const { return !syn_seen_ && seen_.packets == 0; }
    // As far as can be told, the capture has every packet so far. Only then is seen() the most that arrived.
    bool is_whole() const { return syn_seen_ && !has_gaps(); }
    bool has_gaps() const { return arrived_.unseen_bytes != 0 || unseen_echoed_; }
    bool all_ce_after_syn() const {
        return seen_.marks.ce_packets == seen_.packets + (ce_syn_ack_counted_ ? 1 : 0);
    }
    bool fin_sent() const { return fin_sent_; }
    bool finished() const { return fin_sent_ && next_ && acknowledged_ == next_; }
    bool is_near(seq32 number) const;
    // Whether `sent` repeats payload that was acknowledged, and is no keepalive.
    bool repeats_acknowledged(const segment& sent) const;
    // Segments with this trait had to be sent again, and none is known to have arrived although others did.
    evidence blocked(trait what) const;

private:
    // A range of sequence numbers that is not yet acknowledged.
    struct range {
        instant time;
        uint64_t frame = 0;
        seq32 start;
        uint32_t length = 0;
        uint32_t unseen = 0;        // how much of it no captured segment held
        uint32_t segment_size = 0;  // 0 for SYN and FIN, which are not payload
        uint8_t codepoints = 0;     // a bit for each that a copy had
        uint8_t traits = 0;         // of the latest copy
        bool disturbed = false;
    };

    void count(const segment& sent, uint32_t segment_size);
    void record(const segment& sent, seq32 start, uint32_t length, uint32_t segment_size);
    void record_repeat(const range& copy);
    void credit(const range& part, coverage& covered);

    traffic_seen seen_;
    traffic_arrived arrived_;
    std::deque<range> in_flight_;
    std::optional<seq32> next_;
    std::optional<seq32> acknowledged_;
    std::optional<seq32> latest_timestamp_;
    bool unseen_echoed_ = false;  // the only trace that a missing pure ACK leaves
    bool syn_seen_ = false;
    bool fin_sent_ = false;
    bool ce_syn_ack_counted_ = false;

    std::array<evidence, 3> resent_with_;  // by trait
    evidence ect_syns_;
    bool last_syn_was_ect_ = false;
    uint8_t abandoned_traits_ = 0;
    uint8_t delivered_traits_ = 0;
    bool delivered_any_ = false;

    std::optional<seq32> highest_ack_sent_;
    std::optional<seq32> highest_timestamp_;
    std::optional<seq32> highest_end_;
    std::optional<seq32> highest_sacked_;
};

}  // namespace aceline::analyze
