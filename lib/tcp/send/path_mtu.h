// The payload of a full segment: lowered by ICMP (RFC 1191, RFC 8201) or when full segments vanish, and
// raised again by probes (RFC 4821).
#pragma once

#include <algorithm>
#include <utility>

#include "base/archive.h"
#include "base/seq32.h"
#include "tcp/coarse_time.h"

namespace aceline::tcp {

class path_mtu {
public:
    static constexpr duration after_black_hole = 5s;  // it may have been an outage
    static constexpr duration after_search = 10min;

    void start(uint32_t largest) { payload_ = largest_ = candidate_ = static_cast<uint16_t>(largest); }
    uint32_t payload() const { return payload_; }
    // The owner may want smaller segments than the path allows.
    void limit_to(uint32_t payload) {
        limit_ = static_cast<uint16_t>(std::min<uint32_t>(payload, UINT16_MAX));
    }
    // The payload of a full segment.
    uint32_t mss() const { return std::min(payload_, limit_); }

    void lower(uint32_t payload, coarse_time probe_at) {
        payload_ = static_cast<uint16_t>(payload);
        candidate_ = largest_;
        probing_ = false;
        probe_at_ = probe_at;
    }

    // The size of the probe that is due, or 0.
    uint32_t probe_size(coarse_time now) const {
        const bool due = payload_ != largest_ && !probing_ && !now.before(probe_at_);
        return due && candidate_ <= limit_ ? candidate_ : 0;
    }
    uint32_t probe_in_flight() const { return probing_ ? candidate_ : 0; }
    void on_probe_sent(seq32 end) {
        probing_ = true;
        probe_end_ = end;
    }
    // True if this raised the payload.
    bool on_ack(seq32 ack, coarse_time now) {
        if (!probing_ || ack.before(probe_end_)) {
            return false;
        }
        probing_ = false;
        payload_ = candidate_;
        candidate_ = largest_;
        probe_at_ = now + after_black_hole;
        return true;
    }
    // Each failure costs a window reduction, so the search is slow and stops when little is left to gain.
    void on_probe_lost(coarse_time now) {
        constexpr uint32_t least_gain = 32;
        if (std::exchange(probing_, false)) {
            const auto halfway = static_cast<uint16_t>((payload_ + candidate_) / 2);
            const bool worthwhile = halfway >= payload_ + least_gain;
            candidate_ = worthwhile ? halfway : largest_;
            probe_at_ = now + (worthwhile ? 30s : after_search);
        }
    }

    // Our own link has become narrower.
    void fit(uint32_t largest) {
        if (largest < largest_) {
            largest_ = static_cast<uint16_t>(largest);
            lower(std::min(payload_, largest_), probe_at_);
        }
    }

    void persist(archive& ar) {
        ar.field(1, payload_);
        ar.field(2, limit_, UINT16_MAX);
        ar.field(3, largest_, payload_);
        ar.field(4, candidate_, payload_);
        ar.field(5, probe_at_);
        ar.field(6, probing_);
        ar.field(7, probe_end_);
    }

private:
    uint16_t payload_ = 0;
    uint16_t limit_ = UINT16_MAX;
    uint16_t largest_ = 0;  // that the peer and our link allow
    uint16_t candidate_ = 0;
    seq32 probe_end_;
    coarse_time probe_at_;
    bool probing_ = false;
};

}  // namespace aceline::tcp
