// Reads one receiver's ECE and ESCE flags, and the sender's CWR (RFC 3168 section 6.1).
#pragma once

#include "app/analyze/stream.h"
#include "ecn/classic.h"

namespace aceline::analyze {

class classic_audit {
public:
    void on_data(const segment& sent);
    void on_feedback(const acknowledgement& ack);

    // ECE counts as one CE packet a round trip, and bytes acknowledged with ESCE as ECT(1).
    const ecn::mark_counts& reported() const { return reported_; }
    void conclude(roles names, const stream& data, connection_result& result) const;

private:
    ecn::classic_sender decoder_{false, true};
    ecn::mark_counts reported_;
    uint64_t last_signal_frame_ = 0;     // of the latest ECE or CWR
    bool mark_itself_unechoed_ = false;  // by an ACK that ends at it, and so cannot follow a lost echo
    evidence unechoed_;
    evidence echoes_;
    instant first_echo_time_;
    bool cwr_seen_ = false;
    bool data_long_after_echo_ = false;
};

}  // namespace aceline::analyze
