// What a connection keeps only until it is established: both offers, and the timing of its SYN or SYN/ACK.
#pragma once

#include <optional>

#include "base/archive.h"
#include "tcp/context.h"
#include "tcp/opening.h"

namespace aceline::tcp {

class handshake {
public:
    handshake(seq32 isn, const profile& config);

    // Its timestamp is not filled in.
    const syn_offer& ours() const { return ours_; }
    const syn_offer& theirs() const { return theirs_; }
    // Offers what another host's SYN did, as far as the profile allows.
    void impersonate(const syn_offer& original);
    // A cookie's SYN/ACK has been sent already, and this is what it offered.
    void recall(seq32 isn, uint8_t options, uint8_t window_scale);
    // Withdraws the options that the peer did not offer.
    void agree_with(const syn_offer& theirs);
    // `payload_limit` is as in open_options.
    void choose_mss(const packet::path& route, uint32_t payload_limit);

    void owe_syn() { syn_owed_ = true; }
    bool owes_syn() const { return syn_owed_; }
    // True if it was a retransmission.
    bool on_syn_sent(context& ctx);
    instant deadline() const { return deadline_; }
    // Returns how many times in a row the timer has fired.
    uint32_t on_timeout(context& ctx);
    uint32_t timeouts() const { return timeouts_; }

    // `echoed` is when we sent the timestamp that the peer's answer echoes, if it has one.
    std::optional<duration> rtt_sample(const context& ctx, std::optional<coarse_time> echoed) const;

    // Not stored: sent_at_, since a round trip that spans the pause is no sample of the RTT.
    void persist(archive& ar) {
        ar.field(1, ours_);
        ar.field(2, theirs_);
        ar.field(3, syn_owed_);
        ar.field(4, retransmitted_);
        ar.field(5, timeouts_);
        ar.field(6, deadline_, never);
    }

private:
    void restart_timer(context& ctx);

    syn_offer ours_;
    syn_offer theirs_;
    bool syn_owed_ = false;
    bool retransmitted_ = false;
    uint8_t timeouts_ = 0;
    std::optional<instant> sent_at_;
    instant deadline_ = never;
};

}  // namespace aceline::tcp
