// Captures of what the ports send and receive. A worker copies frames into a buffer of fixed size, and counts
// those that do not fit; so a capture holds no mbuf, and a slow reader costs only its own frames.
#pragma once

#include "control/request.h"
#include "control/worker_set.h"

namespace aceline::control {

struct capture_totals {
    uint64_t frames = 0;
    uint64_t missed = 0;
};

class capture_manager {
public:
    explicit capture_manager(worker_set& workers);
    // The workers must have ended.
    ~capture_manager();

    struct reader {
        std::function<void(std::string_view pcapng)> take;
        // Waits up to that long, and returns whether the capture is to end.
        std::function<bool(std::chrono::milliseconds)> ends_within;
    };
    // Runs one capture to its end. A few may run at once. Throws input_error if the filter is wrong.
    capture_totals run(const capture_request& wanted, const std::vector<std::string>& port_names,
                       const reader& client);

private:
    class worker_tap;
    class session;

    worker_set& workers_;
    std::vector<worker_tap> taps_;
    std::atomic<unsigned> running_ = 0;
};

}  // namespace aceline::control
