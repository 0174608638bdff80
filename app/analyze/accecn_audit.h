// Reads one receiver's AccECN feedback, and holds it against what that receiver was sent.
#pragma once

#include "app/analyze/option_audit.h"
#include "app/analyze/tso_watch.h"
#include "ecn/decoder.h"

namespace aceline::analyze {

class accecn_audit {
public:
    // The capture has the handshake, so the counters have their initial values.
    void start_from_zero();
    // For a SYN/ACK, or the ACK of one with the handshake encoding.
    void on_handshake(const segment& carrier);
    void on_feedback(const acknowledgement& ack, const stream& data);

    const ecn::mark_counts& reported() const { return reported_; }
    void conclude(roles names, const stream& data, const stream& feedback, const accecn_audit& opposite,
                  half_result& half, connection_result& result) const;

private:
    bool is_believable(const acknowledgement& ack, const stream& data);
    void decode(const acknowledgement& ack, const stream& data);
    void watch_for_zeroes(const acknowledgement& ack, const stream& data);
    void compare(const acknowledgement& ack, const stream& data);
    std::optional<severity> zeroing(severity how_bad) const;
    void conclude_ace(roles names, const stream& data, severity how_bad, connection_result& result) const;
    void conclude_wraps(roles names, const stream& data, const stream& feedback, severity how_bad,
                        connection_result& result) const;

    ecn::decoder decoder_;
    option_audit option_;
    tso_watch tso_;
    ecn::mark_counts reported_;
    bool decoding_ = false;
    std::optional<uint8_t> handshake_ace_;
    bool from_zero_ = false;
    uint64_t marks_before_start_ = 0;  // arrived before the first ACE of a capture without the handshake
    uint64_t marks_hidden_ = 0;        // by wraps that no option made up for

    bool ever_nonzero_ = false;
    bool impossible_zero_ = false;
    evidence zeroes_;  // the current run
    evidence wraps_;
    bool wrapped_in_order_ = false;
    evidence stretch_acks_;
    evidence nearly_wrapped_;
    evidence marks_missing_;
    evidence marks_invented_;
    evidence stalled_;
};

}  // namespace aceline::analyze
