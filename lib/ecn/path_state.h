// The fall-backs that a connection has taken, and from them the IP-ECN field of each packet that it sends
// (RFC 3168 section 6.1, ECN++ Table 1).
#pragma once

#include <string_view>
#include <vector>

#include "base/archive.h"
#include "ecn/arrival.h"
#include "ecn/context.h"
#include "ecn/control_path.h"
#include "ecn/loss_suspicion.h"

namespace aceline::ecn {

constexpr uint32_t bit_of(fallback reason) {
    return 1U << static_cast<uint32_t>(reason);
}

class path_state {
public:
    // Until this is called, every packet is Not-ECT.
    void on_mode_agreed(const policy& config, mode agreed, bool wants_l4s);
    void on_established(mode agreed, bool sack_permitted);

    // A fall-back is counted once, however often its cause is seen.
    void fall_back(const context& with, fallback reason);
    void lift(fallback reason) { fallbacks_ &= ~bit_of(reason); }
    bool fell_back(fallback reason) const { return (fallbacks_ & bit_of(reason)) != 0; }
    std::vector<std::string_view> fallback_names() const;
    bool lacks_peer_option() const {
        return (fallbacks_ & (bit_of(fallback::option_absent) | bit_of(fallback::option_zeroed))) != 0;
    }

    // For `option_lost` and `control_lost`, which mere delay can prompt. They take effect at once, but are
    // counted only when the loss proves real, and are lifted if it does not.
    void fall_back_on_suspicion(fallback reason, loss_suspicion::subject lost);
    bool awaits_verdict() const { return suspicion_.open(); }
    // For each acceptable segment meanwhile. True if the option was withdrawn needlessly.
    bool judge_suspicion(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    void on_option_syn_ack_sent(const wire::tcp_options& options) { suspicion_.on_syn_ack_sent(options); }
    void on_sent(const wire::tcp_options& options) { suspicion_.on_sent(options); }

    // Signs of whether ECN-capable control packets get through (ECN++ section 3.2.8).
    void on_acceptable_segment() { control_.on_acceptable_segment(); }
    // We are about to send a probe, or to answer a SYN/ACK.
    void on_control_attempt(const context& with);
    void on_duplicate_data(seq32 seq);
    void on_timeout(uint32_t count);

    bool sends_ect() const {
        constexpr uint32_t reasons = bit_of(fallback::plain_handshake) | bit_of(fallback::ecn_mangled) |
                                     bit_of(fallback::ecn_bleached) | bit_of(fallback::continuous_ce) |
                                     bit_of(fallback::ace_zeroed) | bit_of(fallback::ace_inconsistent) |
                                     bit_of(fallback::mark_concealed);
        return ecn_agreed_ && (fallbacks_ & reasons) == 0;
    }
    // Whether ECN++ section 3.2.3 allows ECT on pure ACKs. They are still Not-ECT unless sends_ect().
    bool sends_ect_on_acks() const { return ect_on_acks_ && !fell_back(fallback::sack_stripped); }
    bool uses_l4s() const { return l4s_; }
    bool uses_sce() const { return sce_; }
    bool uses_ecn_plus_plus() const { return ecn_plus_plus_; }

    // For anything but a SYN.
    codepoint mark_for(packet_kind kind) const {
        if (!sends_ect() || (kind != packet_kind::data && !control_may_be_ect(kind))) {
            return codepoint::not_ect;
        }
        return l4s_ ? codepoint::ect1 : codepoint::ect0;
    }

    void persist(archive& ar) {
        ar.field(1, fallbacks_);
        ar.field(2, suspicion_);
        ar.field(3, control_);
        ecn_agreed_ = ar.value(4, ecn_agreed_);
        l4s_ = ar.value(5, l4s_);
        sce_ = ar.value(6, sce_);
        ecn_plus_plus_ = ar.value(7, ecn_plus_plus_);
        ect_on_acks_ = ar.value(8, ect_on_acks_);
        ect_on_resets_ = ar.value(9, ect_on_resets_);
        option_lost_unproven_ = ar.value(10, option_lost_unproven_);
        control_lost_unproven_ = ar.value(11, control_lost_unproven_);
    }

private:
    bool control_may_be_ect(packet_kind kind) const;
    bool sends_ect_on_control() const { return ecn_plus_plus_ && sends_ect(); }

    uint32_t fallbacks_ = 0;
    loss_suspicion suspicion_;
    control_path control_;
    bool ecn_agreed_ : 1 = false;
    bool l4s_ : 1 = false;
    bool sce_ : 1 = false;
    bool ecn_plus_plus_ : 1 = false;
    bool ect_on_acks_ : 1 = false;
    bool ect_on_resets_ : 1 = false;
    bool option_lost_unproven_ : 1 = false;
    bool control_lost_unproven_ : 1 = false;
};

}  // namespace aceline::ecn
