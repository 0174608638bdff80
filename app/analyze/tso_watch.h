// Spots TSO that clears CWR after a burst's first segment, as RFC 3168 wants and AccECN cannot bear.
#pragma once

#include "app/analyze/stream.h"

namespace aceline::analyze {

// Such a segment looks like a report of six more marks. It differs from a true one in that the counter goes
// back afterwards, and in that the other large steps never occur within a burst.
class tso_watch {
public:
    // True if the ACE field of `sent` must not be believed. The marks are those of the opposite direction:
    // how many the capture showed, and how many at most can have arrived, that are not yet reported.
    bool is_altered(const segment& sent, uint64_t marks_seen, uint64_t marks_possible) {
        const uint8_t ace = sent.tcp.ace();
        const uint32_t timestamp =
            sent.tcp.options.has(wire::tcp_option::timestamps) ? sent.tcp.options.timestamp : 0;
        const bool same_burst = sent.payload != 0 && sent.payload <= burst_.payload &&
                                sent.tcp.seq == burst_.end && sent.tcp.ack == burst_.ack &&
                                timestamp == burst_.timestamp;
        const unsigned step = (ace - burst_.ace) & 7U;
        const bool altered = same_burst && (burst_.ace & cwr) != 0 && step == 6 && marks_seen < step;
        if (altered) {
            suspects_.note(sent.frame);
            proven_ = proven_ || marks_possible < step;
        } else {
            proven_ = proven_ || (last_was_altered_ && step == 0);
            other_large_steps_ += same_burst && step >= 3 ? 1 : 0;
            burst_.ace = ace;
        }
        last_was_altered_ = altered;
        burst_ = {sent.end(), sent.tcp.ack, timestamp, sent.payload, burst_.ace};
        return altered;
    }

    evidence altered() const {
        return proven_ && suspects_.count > 2 * other_large_steps_ ? suspects_ : evidence{};
    }

private:
    static constexpr uint8_t cwr = wire::tcp_flag::cwr >> wire::tcp_flag::ace_shift;

    struct burst {
        seq32 end;
        seq32 ack;
        uint32_t timestamp = 0;
        uint32_t payload = 0;
        uint8_t ace = 0;
    };

    burst burst_;
    evidence suspects_;
    uint64_t other_large_steps_ = 0;
    bool last_was_altered_ = false;
    bool proven_ = false;
};

}  // namespace aceline::analyze
