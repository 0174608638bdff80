#pragma once

#include <algorithm>
#include <thread>

#include "base/time.h"

namespace aceline::runtime {

// The same on every core, and never goes back. It is read once for each poll.
inline instant read_clock() {
    return instant{std::chrono::steady_clock::now().time_since_epoch()};
}

// The clock of a poll_loop in real time.
class real_clock {
public:
    static constexpr duration shortest_sleep = 20us;

    // With a `longest_sleep` of zero, an idle loop spins.
    explicit real_clock(duration longest_sleep) : longest_sleep_(longest_sleep) {}

    static instant now() { return read_clock(); }

    template <class Work>
    bool wait_for_work(const Work& work, instant polled, duration idle_for) const {
        if (longest_sleep_ == 0s) {
            return true;
        }
        // An arriving frame does not wake us. Sleeping for an eighth of the idle time keeps its delay small.
        const duration sleep = std::clamp<duration>(idle_for / 8, shortest_sleep, longest_sleep_);
        const instant wake = std::min(polled + sleep, work.next_deadline());
        if (wake > polled) {
            std::this_thread::sleep_for(wake - polled);
        } else {
            std::this_thread::yield();
        }
        return true;
    }

private:
    duration longest_sleep_;
};

}  // namespace aceline::runtime
