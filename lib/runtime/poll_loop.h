// The loop that drives workers: in the appliance and in `bench` on real time, and in `replay` on a capture's.
#pragma once

#include <cstddef>

#include "base/time.h"

namespace aceline::runtime {

// `work` has poll() and next_deadline(), as pipeline::worker does. `after_poll(now, handled)` is called after
// each poll. After a poll that found nothing to do, `clock` may let time pass. Either ends the loop by
// returning false.
template <class Clock, class Work, class AfterPoll>
void poll_loop(Clock& clock, Work& work, AfterPoll after_poll) {
    instant last_busy{};
    while (true) {
        const instant now = clock.now();
        const size_t handled = work.poll(now);
        if (!after_poll(now, handled)) {
            return;
        }
        if (handled != 0) {
            last_busy = now;
        } else if (!clock.wait_for_work(work, now, now - last_busy)) {
            return;
        }
    }
}

}  // namespace aceline::runtime
