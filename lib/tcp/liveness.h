// When a quiet connection is probed (RFC 9293 section 3.8.4), and when it is given up.
#pragma once

#include <optional>

#include "base/archive.h"
#include "tcp/application.h"
#include "tcp/coarse_time.h"
#include "tcp/settings.h"

namespace aceline::tcp {

class liveness {
public:
    struct situation {
        coarse_time other_last_data;  // of the other leg, or our own if there is none
        bool half_closed = false;     // one direction has ended
        bool delivering = false;      // queued data excuses a half-closed flow's silence
        bool retransmitting = false;  // the retransmission timer runs, and does a keepalive's job
    };
    struct verdict {
        std::optional<close_reason> give_up;
        bool send_keepalive = false;
        duration check_again = 24h;  // well before coarse times wrap
    };

    void start(coarse_time now) { last_heard_ = last_data_ = now; }
    void on_segment(coarse_time now) {
        last_heard_ = now;
        keepalives_sent_ = 0;
    }
    void on_probe_received(coarse_time now) { last_heard_ = now; }
    // Data was received or acknowledged, or was sent with nothing in flight.
    void on_data(coarse_time now) { last_data_ = now; }
    coarse_time last_heard() const { return last_heard_; }
    coarse_time last_data() const { return last_data_; }

    verdict check_handshake(const timeouts& limits, coarse_time now) const;
    verdict check(const timeouts& limits, coarse_time now, const situation& flow);

    void persist(archive& ar) {
        ar.field(1, last_heard_);
        ar.field(2, last_data_);
        ar.field(3, keepalives_sent_);
    }

private:
    coarse_time last_heard_;
    coarse_time last_data_;
    uint8_t keepalives_sent_ = 0;
};

}  // namespace aceline::tcp
