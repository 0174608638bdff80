#pragma once

#include <deque>

#include "base/time.h"
#include "packet/buffer.h"
#include "pipeline/port.h"

namespace aceline::bench {

// Holds back what a port receives, to give a short cable the round trip of a real path.
class delay_line final : public pipeline::port_queue {
public:
    static constexpr size_t most_frames = 32768;  // beyond it, frames wait in the port

    delay_line(pipeline::port_queue& port, duration delay) : port_(port), delay_(delay) {}

    // Before each poll.
    void set_time(instant now) { now_ = now; }
    size_t transmit(std::span<rte_mbuf*> frames) override { return port_.transmit(frames); }
    size_t receive(std::span<rte_mbuf*> frames) override {
        if (held_.size() < most_frames) {
            for (rte_mbuf* frame : frames.first(port_.receive(frames))) {
                held_.emplace_back(now_ + delay_, frame);
            }
        }
        size_t count = 0;
        for (; count < frames.size() && !held_.empty() && held_.front().first <= now_; held_.pop_front()) {
            frames[count++] = held_.front().second.release();
        }
        return count;
    }

private:
    pipeline::port_queue& port_;
    duration delay_;
    instant now_;
    std::deque<std::pair<instant, packet::buffer>> held_;
};

}  // namespace aceline::bench
