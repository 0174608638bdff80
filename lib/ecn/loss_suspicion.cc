#include "ecn/loss_suspicion.h"

#include "ecn/handshake.h"

namespace aceline::ecn {
namespace {

// More than the ACKs of an initial window and the answer to it, which come before any sign of a duplicate.
constexpr uint8_t segments_to_wait = 32;

}  // namespace

void loss_suspicion::raise(subject lost) {
    if (!open()) {
        subject_ = lost;
        awaits_timestamp_ = lost != subject::syn_ack;
        segments_left_ = segments_to_wait;
    }
}

loss_suspicion::verdict loss_suspicion::on_ack(const wire::tcp_header& header, const ack_facts& facts) {
    verdict result = header.options.has(wire::tcp_option::timestamps)
                         ? judge_by_timestamp(header, facts)
                         : judge_without_timestamp(header, facts);
    // A D-SACK, and no hole: the original arrived as well as the retransmission.
    if (subject_ != subject::acks && facts.duplicate_sack && header.options.sack_count == 1) {
        result = verdict::delayed;
    }
    if (result == verdict::pending && --segments_left_ == 0) {
        result = verdict::lost;
    }
    if (result != verdict::pending) {
        *this = {};
    }
    return result;
}

// The segment that ends the stall echoes the timestamp of the packet that ended it.
loss_suspicion::verdict loss_suspicion::judge_by_timestamp(const wire::tcp_header& header,
                                                           const ack_facts& facts) const {
    bool ends_stall = facts.advances && header.options.sack_count == 0;
    if (subject_ == subject::syn_ack) {
        ends_stall = true;
    } else if (subject_ == subject::acks) {
        ends_stall = ends_stall || facts.has_payload || header.has(wire::tcp_flag::fin);
    }
    if (!ends_stall) {
        return verdict::pending;
    }
    const bool echoes_earlier =
        awaits_timestamp_ || static_cast<int16_t>(header.options.timestamp_echo - fallback_timestamp_) < 0;
    return echoes_earlier ? verdict::delayed : verdict::lost;
}

// A peer that gets a packet twice answers the copy with an ACK for nothing new. A window update looks the
// same, which at worst costs a second stall.
loss_suspicion::verdict loss_suspicion::judge_without_timestamp(const wire::tcp_header& header,
                                                                const ack_facts& facts) {
    if (subject_ == subject::syn_ack) {
        // This is the third ACK, which may answer either SYN/ACK.
        subject_ = subject::data;
        return verdict::pending;
    }
    const bool answers_copy = !facts.advances && !facts.old && is_bare_ack(header, facts.has_payload);
    return subject_ == subject::data && answers_copy ? verdict::delayed : verdict::pending;
}

}  // namespace aceline::ecn
