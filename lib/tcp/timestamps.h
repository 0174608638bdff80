// The timestamps option (RFC 7323): our clock, the value that we echo, and PAWS.
#pragma once

#include <utility>

#include "base/archive.h"
#include "tcp/coarse_time.h"
#include "wire/tcp.h"

namespace aceline::tcp {

class timestamps {
public:
    // Our timestamps are the worker's clock plus this.
    void set_offset(uint32_t offset) { offset_ = offset; }
    uint32_t offset() const { return offset_; }
    uint32_t ours(coarse_time now) const { return now.raw + offset_; }
    // When we sent the timestamp that this segment echoes.
    coarse_time echoed_by(const wire::tcp_header& header) const {
        return {header.options.timestamp_echo - offset_};
    }

    void restart_from(uint32_t theirs) { ts_recent_ = newest_ = theirs; }
    uint32_t ts_recent() const { return ts_recent_; }
    uint32_t newest() const { return newest_; }
    void on_ack_sent(seq32 ack) { last_ack_sent_ = ack; }

    // These two are for a segment that has the option. Section 5.3:
    bool fails_paws(const wire::tcp_header& header) const {
        return timestamp_before(header.options.timestamp, ts_recent_);
    }
    // Section 4.3. Returns -1, 0 or 1, as its timestamp is older than, equal to or newer than all before.
    int8_t note(const wire::tcp_header& header) {
        const uint32_t theirs = header.options.timestamp;
        if (!header.seq.after(last_ack_sent_) && !fails_paws(header)) {
            ts_recent_ = theirs;
        }
        if (timestamp_before(theirs, newest_)) {
            return -1;
        }
        return std::exchange(newest_, theirs) == theirs ? 0 : 1;
    }

    void persist(archive& ar) {
        ar.field(1, offset_);
        ar.field(2, ts_recent_);
        ar.field(3, newest_, ts_recent_);
        ar.field(4, last_ack_sent_);
    }

private:
    uint32_t offset_ = 0;
    uint32_t ts_recent_ = 0;
    uint32_t newest_ = 0;
    seq32 last_ack_sent_;
};

}  // namespace aceline::tcp
