// Holds the byte counters of one receiver's AccECN options against what that receiver was sent.
#pragma once

#include "app/analyze/stream.h"

namespace aceline::analyze {

class option_audit {
public:
    // The capture has the handshake, so the counters are known from their initial values on.
    void start_from_zero() { from_zero_ = true; }
    // For every segment of the receiver, also one whose feedback is not used.
    void observe(const segment& carrier, const coverage& covered, bool ace_advanced);
    // The capture has the SYN/ACK or the third ACK, on which the option is due.
    void on_handshake() { handshake_seen_ = true; }
    // For a segment whose option was decoded into `reported`.
    void compare(const segment& carrier, const stream& data, const ecn::mark_counts& reported);

    bool ever_seen() const { return options_ != 0; }
    bool zeroed() const { return static_cast<bool>(zeroed_); }
    // The snap length has cut off options, which may have been AccECN or SACK.
    bool cut() const { return cut_; }
    bool usable() const { return compared_ && !zeroed_; }
    // Whether bytes were lost to bleaching or to erased marks, which explains a shortfall in ACE too.
    bool bytes_missing() const { return bleached_ || ce_missing_; }
    void conclude(roles names, const stream& data, const option_audit& opposite,
                  const ecn::mark_counts& reported, connection_result& result) const;

private:
    bool is_zeroed(const wire::accecn_option& option) const;
    void conclude_presence(roles names, const option_audit& opposite, connection_result& result) const;

    bool compared_ = false;
    bool from_zero_ = false;
    bool handshake_seen_ = false;
    uint64_t options_ = 0;
    // What had arrived, less what was reported, at the first option of a capture without the handshake.
    int64_t ce_allowance_ = 0;
    int64_t capable_allowance_ = 0;
    bool cut_ = false;

    evidence absent_;    // segments without the option, since the last with it
    evidence dry_acks_;  // of those, the ones that acknowledged new data
    bool marks_without_option_ = false;
    evidence blanked_;
    evidence zeroed_;
    evidence bleached_;
    evidence ce_missing_;
    evidence invented_;
};

}  // namespace aceline::analyze
