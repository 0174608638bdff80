// The round trip as a receiver sees it. A leg that only receives gets no samples from ACKs, and the one from
// its handshake says nothing of the queues that have formed since.
#pragma once

#include <algorithm>
#include <utility>

#include "base/seq32.h"
#include "tcp/coarse_time.h"

namespace aceline::tcp {

// A sender that pauses makes a sample too long, and nothing makes one too short. So a lower sample counts at
// once, and a higher one only if it is the lowest of its period.
class receiver_rtt {
public:
    explicit receiver_rtt(duration base) : base_(base), estimate_(base) {}

    duration get() const { return estimate_; }

    // Data echoes a timestamp of ours (RFC 7323 section 4.1), which counts whole milliseconds.
    void on_echo(coarse_time sent, coarse_time now) {
        if (const duration age = now.since(sent); sent.raw != last_echo_.raw && age < longest) {
            last_echo_ = sent;
            add(std::clamp<duration>(base_, age - 1ms, age + 1ms));
        }
    }
    // Without timestamps: data beyond the window's edge cannot come until a round trip after the edge moved.
    // That is exact only while the window limits the sender, so such a sample is capped.
    void on_data(seq32 end, seq32 edge, instant now) {
        if (timed_since_ != never && !end.after(timed_edge_)) {
            return;
        }
        if (timed_since_ != never) {
            add(std::min<duration>({now - timed_since_, estimate_ + estimate_ / 4 + 1ms, base_ + 100ms}));
        }
        timed_edge_ = edge;
        timed_since_ = now;
    }
    void end_period() {
        if (lowest_ != longest) {
            estimate_ = std::exchange(lowest_, longest);
        }
    }

private:
    static constexpr duration longest = 10s;

    void add(duration sample) {
        lowest_ = std::min(lowest_, sample);
        estimate_ = std::min(estimate_, sample);
    }

    duration base_;
    duration estimate_;
    duration lowest_ = longest;
    instant timed_since_ = never;
    seq32 timed_edge_;
    coarse_time last_echo_;
};

}  // namespace aceline::tcp
