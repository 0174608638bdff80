#include "tcp/liveness.h"

#include <algorithm>

namespace aceline::tcp {
namespace {

// A limit of zero is switched off. One that is still ahead brings the next check forward.
bool reached(duration limit, duration elapsed, liveness::verdict& result) {
    if (limit != 0s && elapsed < limit) {
        result.check_again = std::min(result.check_again, limit - elapsed);
    }
    return limit != 0s && elapsed >= limit;
}

}  // namespace

liveness::verdict liveness::check_handshake(const timeouts& limits, coarse_time now) const {
    verdict result;
    if (reached(limits.connect, now.since(last_data_), result)) {
        result.give_up = close_reason::connect_timeout;
    }
    return result;
}

liveness::verdict liveness::check(const timeouts& limits, coarse_time now, const situation& flow) {
    verdict result;
    // A flow is not quiet while its other leg is still passing on what this one received.
    const duration quiet = std::min(now.since(last_data_), now.since(flow.other_last_data));
    if (reached(limits.idle, quiet, result)) {
        return {close_reason::idle_timeout};
    }
    if (flow.half_closed && reached(limits.half_closed, flow.delivering ? 0s : quiet, result)) {
        return {close_reason::half_closed_timeout};
    }
    const duration next_probe =
        limits.keepalive == 0s ? 0s : limits.keepalive + keepalives_sent_ * limits.keepalive_interval;
    if (reached(next_probe, flow.retransmitting ? 0s : now.since(last_heard_), result)) {
        if (keepalives_sent_ >= std::min(limits.keepalive_probes, 255U)) {
            return {close_reason::unresponsive};
        }
        ++keepalives_sent_;
        result.send_keepalive = true;
        result.check_again = std::min({result.check_again, limits.keepalive, limits.keepalive_interval});
    }
    return result;
}

}  // namespace aceline::tcp
