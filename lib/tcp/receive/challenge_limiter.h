// Limits the ACKs that answer unacceptable segments (RFC 5961 section 7), which also ends ACK wars.
#pragma once

#include "tcp/coarse_time.h"

namespace aceline::tcp {

class challenge_limiter {
public:
    void start(coarse_time now) { next_ = now; }

    bool admit(coarse_time now, uint32_t per_second) {
        // A time more than a second ahead is one so old that the clock has wrapped.
        if (per_second == 0 || (now.before(next_) && next_.since(now) <= 1s)) {
            return false;
        }
        next_ = now + duration{1s} / per_second;
        return true;
    }

private:
    coarse_time next_;
};

}  // namespace aceline::tcp
