// What a congestion control is told, and what it answers.
#pragma once

#include <cstdint>

#include "base/time.h"
#include "cc/settings.h"

namespace aceline::cc {

// How a control begins, when its connection is established.
struct opening {
    settings config;
    uint32_t mss = 0;
    uint32_t segments = 0;  // the first window
    bool gets_sce = false;  // the leg negotiated SCE feedback
    bool paced = true;
    bool shallow_queue = false;  // the path's queue may signal below a millisecond, so bursts must be short
    bool resumed = false;        // `segments` is known to fit the path, so there is no slow start
    uint32_t seed = 0;           // for a control that must not act in step with others
    instant now;
    duration rtt{};  // zero if unknown
};

// A delivery-rate sample (draft-ietf-ccwg-bbr section 4.1). It describes the time between the sending of a
// segment and its ACK. Only a control whose traits ask for samples gets them.
struct rate_sample {
    double rate = 0;               // bytes a second; 0 if the interval was too short to trust
    uint64_t delivered = 0;        // by the connection so far
    uint64_t prior_delivered = 0;  // when the segment was sent
    uint32_t tx_in_flight = 0;     // just after it was sent
    uint32_t lost = 0;             // bytes found lost since it was sent
    bool app_limited = false;      // the sender had run out of data, so the path may be faster than `rate`

    bool taken() const { return delivered != 0; }
};

// All that one ACK tells a congestion control.
struct ack_event {
    instant now;
    duration rtt{};  // this ACK's sample, or zero
    duration smoothed_rtt{};
    duration min_rtt{};
    uint32_t delivered_bytes = 0;  // newly acknowledged or SACKed
    uint32_t ce_packets = 0;       // newly reported; with Classic ECN, 1 for each ACK with ECE
    uint32_t ce_bytes = 0;         // exact or estimated; 0 if only control packets were marked
    uint32_t sce_bytes = 0;        // only on a leg that uses SCE
    uint32_t in_flight = 0;        // after this ACK
    bool round_start = false;      // all that was in flight at the previous round_start is now delivered
    bool cwnd_limited = false;     // the sender used its window in this round or the last
    bool recovering = false;  // in fast recovery, where PRR decides what is sent and the window must not grow
    bool may_reduce = false;  // no reduction was made for the window of data this ACK belongs to
    bool after_timeout = false;  // what was in flight at a timeout is not yet all acknowledged
    bool counts_marks = false;   // the feedback is AccECN's, and not one ECE for any number of marks
    bool has_sack = true;
    rate_sample sample;
};

// What a control did with an ACK, beyond what its window shows.
struct reaction {
    bool answered_ce = false;  // so Classic ECN owes a CWR, and further marks in this window are old news
    bool found_classic_queue = false;
};

// Segments were newly found lost. Only a control that samples the rate is told.
struct loss_event {
    instant now;
    uint32_t bytes = 0;
    rate_sample since_sent;  // for the last of them to be sent; it has no rate
    bool has_sack = true;
};

// Where a flow stands in our own port's shaper, which no other sender could know.
struct shaping {
    double rate = 0;      // the port's or the subscriber's, in bytes of frames a second; 0 if there is none
    uint32_t queued = 0;  // bytes of this flow's frames that wait there
    uint32_t room = 0;    // bytes that it may add without building a queue; 0 while it has its share
    duration wait{};      // how long its last frame waited
    duration retry{};     // without room, when to look again
};

// The sender is about to send a burst.
struct send_event {
    duration smoothed_rtt;  // not zero
    uint32_t in_flight = 0;
    bool first_flight = false;  // no data has been acknowledged yet
};

// How fast that burst may go, and how large it may be.
struct pace {
    double rate = 0;   // bytes a second; 0 if the burst is not paced
    double burst = 0;  // bytes
};

}  // namespace aceline::cc
