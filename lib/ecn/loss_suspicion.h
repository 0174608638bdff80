// Whether the retransmission that prompted a fall-back was due to loss, or only to delay.
#pragma once

#include "base/archive.h"
#include "ecn/events.h"

namespace aceline::ecn {

// A fall-back must act at once, since the path may be dropping everything else. The peer's answer then shows
// whether the packets from before it had arrived after all, much as in RFC 3522 and RFC 3708.
class loss_suspicion {
public:
    // What seems to be lost.
    enum class subject : uint8_t { nothing, syn_ack, data, acks };
    enum class verdict : uint8_t { pending, delayed, lost };

    bool open() const { return subject_ != subject::nothing; }
    // Does nothing while an earlier suspicion is open, whose verdict then applies to this one too.
    void raise(subject lost);
    // For a SYN/ACK that has the AccECN option.
    void on_syn_ack_sent(const wire::tcp_options& options) {
        fallback_timestamp_ = static_cast<uint16_t>(options.timestamp + 1);
    }
    // For every segment without SYN.
    void on_sent(const wire::tcp_options& options) {
        if (awaits_timestamp_) [[unlikely]] {
            fallback_timestamp_ = static_cast<uint16_t>(options.timestamp);
            awaits_timestamp_ = false;
        }
    }
    // For each acceptable segment while the suspicion is open. Any verdict but `pending` closes it.
    verdict on_ack(const wire::tcp_header& header, const ack_facts& facts);

    void persist(archive& ar) {
        subject_ = ar.value(1, subject_);
        ar.field(2, fallback_timestamp_);
        ar.field(3, segments_left_);
        awaits_timestamp_ = ar.value(4, awaits_timestamp_);
    }

private:
    verdict judge_by_timestamp(const wire::tcp_header& header, const ack_facts& facts) const;
    verdict judge_without_timestamp(const wire::tcp_header& header, const ack_facts& facts);

    uint16_t fallback_timestamp_ = 0;  // the low bits of the first TSval that was sent after the fall-back
    uint8_t segments_left_ = 0;        // before a suspicion that nothing has cleared counts as loss
    subject subject_ : 3 = subject::nothing;
    bool awaits_timestamp_ : 1 = false;
};

}  // namespace aceline::ecn
