// The sender's one timer. It is the retransmission timer (RFC 6298), the tail loss probe's (RFC 8985 section
// 7.2) or the persist timer (RFC 9293 section 3.8.6.1).
#pragma once

#include <cstdint>

#include "base/archive.h"
#include "base/time.h"

namespace aceline::tcp {

class retransmit_timer {
public:
    enum class kind : uint8_t { off, rto, tail_probe, persist };

    kind running() const { return kind_; }
    instant deadline() const { return deadline_; }
    void set(kind which, instant deadline) {
        kind_ = which;
        deadline_ = deadline;
    }
    void stop() { set(kind::off, never); }

    // How many times in a row it has fired.
    uint8_t backoff() const { return backoff_; }
    void back_off() { backoff_ = backoff_ == UINT8_MAX ? backoff_ : static_cast<uint8_t>(backoff_ + 1); }
    void clear_backoff() { backoff_ = 0; }

    void persist(archive& ar) {
        ar.field(1, kind_);
        ar.field(2, deadline_, never);
        ar.field(3, backoff_);
    }

private:
    instant deadline_ = never;
    kind kind_ = kind::off;
    uint8_t backoff_ = 0;
};

}  // namespace aceline::tcp
