// Fits one recorded end of a TCP connection to what the appliance says in the other end's place.
//
// Its segments keep their order and, where they can, their times. They wait for our SYN or SYN/ACK and for
// our window. Their ACK numbers move to our ISN and never pass what we have sent; what is held back in that
// way is acknowledged as soon as we send it.
#pragma once

#include <list>

#include "app/replay/recorded_frame.h"

namespace aceline::replay {

class recorded_peer {
public:
    void add_recorded(recorded_frame frame) { waiting_.push_back(std::move(frame)); }
    void on_ours(const analyze::segment& sent);

    // The next recorded frame that can be delivered now.
    std::optional<recorded_frame> take(instant now);
    // When to call make_ack; `never` if no ACK is owed.
    instant ack_due(instant now, bool recording_ended) const;
    // Nothing if no ACK is owed any more.
    std::optional<recorded_frame> make_ack(instant now, bool recording_ended);
    // Both ends have closed, so a further ACK would only draw a reset.
    bool finished() const { return fin_delivered_ && our_fin_sent_ && delivered_ack_ == our_next_; }

    bool has_isn(seq32 isn) const { return isn_ == isn; }
    bool answers(seq32 our_isn) const { return our_isn_ == our_isn; }
    void set_isn(seq32 isn) { isn_ = isn; }

private:
    bool must_wait(const analyze::segment& next) const;
    seq32 ack_limit(bool silent) const;
    void translate(recorded_frame& frame);
    void acknowledge(analyze::segment& reply);

    std::list<recorded_frame> waiting_;
    std::optional<seq32> isn_;
    std::optional<recorded_frame> last_;  // the headers of the latest frame delivered
    seq32 next_;                          // after all that was delivered
    bool scales_windows_ = false;
    instant last_delivery_;
    bool fin_delivered_ = false;
    bool reset_ = false;
    std::optional<uint32_t> shift_;  // from the recorded ACK numbers to ours
    seq32 recorded_ack_;             // the highest, shifted
    seq32 delivered_ack_;

    std::optional<wire::endpoint> our_endpoint_;
    std::optional<seq32> our_isn_;
    seq32 our_next_;
    bool our_fin_sent_ = false;
    std::optional<seq32> our_window_end_;
    uint8_t our_window_scale_ = 0;
    std::list<std::pair<seq32, uint32_t>> our_timestamps_;  // with the sequence number that each first had
    uint32_t echo_ = 0;
};

}  // namespace aceline::replay
