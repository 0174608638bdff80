// Reads one receiver's feedback as the 2014 design of AccECN, which counts packets and not bytes.
#pragma once

#include <fmt/core.h>

#include "app/analyze/stream.h"
#include "ecn/accecn_2014.h"

namespace aceline::analyze {

class draft_2014_audit {
public:
    void on_feedback(const acknowledgement& ack, const stream& data) {
        if (!decoder_.decode(ack.carrier.tcp, ack.facts(data.seen().largest_segment), reported_).superseded) {
            // Three counters take turns, so the latest marks may still be waiting for theirs.
            constexpr uint64_t marks_waiting = 4;
            missing_.update(data.arrived().ce_packets > reported_.ce_packets + marks_waiting,
                            ack.carrier.frame);
        }
        zeroed_.update(decoder_.supplement_zeroed(), ack.carrier.frame);
    }

    const ecn::mark_counts& reported() const { return reported_; }

    void conclude(roles names, const stream& data, half_result& half, connection_result& result) const {
        half.reported = reported_;
        if (zeroed_) {
            result.add(rules::option_zeroed, severity::violation, zeroed_,
                       fmt::format("The {0}'s SupAccECN field is zero: it was cleared between the {0} and "
                                   "the capture point.",
                                   names.receiver));
        }
        if (missing_) {
            result.add(
                rules::ce_unreported, severity::warning, missing_,
                fmt::format(
                    "The {} acknowledged {} packets that were CE at the capture point, but reports {}: "
                    "marks are erased, a counter wrapped, or this is not the 2014 design.",
                    names.receiver, data.arrived().ce_packets, reported_.ce_packets));
        }
    }

private:
    ecn::draft_2014::sender decoder_;
    ecn::mark_counts reported_;
    evidence missing_;
    evidence zeroed_;
};

}  // namespace aceline::analyze
