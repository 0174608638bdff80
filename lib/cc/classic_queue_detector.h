// Finds out whether the marks on an L4S flow come from a Classic ECN queue (RFC 9331 section 4.3, item 3).
// A Classic AQM lets a queue stand for a whole round and marks few of its packets. An L4S one marks before a
// queue stands, and marks every packet of a queue that does.
#pragma once

#include <algorithm>
#include <utility>

#include "cc/event.h"

namespace aceline::cc {

class classic_queue_detector {
public:
    bool is_classic() const { return classic_; }
    // True once for each time that it becomes so.
    bool take_alarm() { return std::exchange(alarm_, false); }

    void on_ack(const ack_event& ack) {
        delivered_ += ack.delivered_bytes;
        marked_ += ack.ce_bytes;
        round_min_ = ack.rtt > 0s ? std::min(round_min_, ack.rtt) : round_min_;
    }

    // `segment_time` is the gap between the flow's own segments. Sharing a link adds about that much delay.
    void end_round(instant now, duration segment_time) {
        if (round_min_ != none) {
            follow_base(now);
            if (marked_ != 0) {
                const bool standing =
                    round_min_ - std::min(base_, last_base_) > least_queue + 2 * segment_time;
                judge(standing && marked_ < delivered_ / 2);
            }
        }
        round_min_ = none;
        delivered_ = marked_ = 0;
    }

private:
    static constexpr duration none = duration::max();
    static constexpr duration least_queue = 2500us;
    // The base is the least RTT of the last two such spans, so that a longer route is not a queue for ever.
    static constexpr duration base_span = 30s;
    static constexpr int most_evidence = 12;

    void follow_base(instant now) {
        if (now >= base_until_) {
            last_base_ = std::exchange(base_, none);
            base_until_ = now + base_span;
        }
        base_ = std::min(base_, round_min_);
    }

    void judge(bool looks_classic) {
        evidence_ = static_cast<int8_t>(std::clamp(evidence_ + (looks_classic ? 2 : -1), 0, most_evidence));
        const bool classic = classic_ ? evidence_ != 0 : evidence_ == most_evidence;
        alarm_ = alarm_ || (classic && !classic_);
        classic_ = classic;
    }

    duration round_min_ = none;
    duration base_ = none;
    duration last_base_ = none;
    instant base_until_{};
    uint32_t delivered_ = 0;
    uint32_t marked_ = 0;
    int8_t evidence_ = 0;
    bool classic_ = false;
    bool alarm_ = false;
};

}  // namespace aceline::cc
