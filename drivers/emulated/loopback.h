#pragma once

#include <algorithm>
#include <deque>

#include "packet/buffer.h"
#include "pipeline/port.h"

namespace aceline::nic {

// Two ports joined by a cable that takes no time and passes mbufs as they are.
struct loopback {
    class end final : public pipeline::port_queue {
    public:
        explicit end(end* peer) : peer_(peer) {}

        size_t receive(std::span<rte_mbuf*> frames) override {
            const size_t count = std::min(frames.size(), waiting_.size());
            for (rte_mbuf*& frame : frames.first(count)) {
                frame = waiting_.front().release();
                waiting_.pop_front();
            }
            return count;
        }
        size_t transmit(std::span<rte_mbuf*> frames) override {
            for (rte_mbuf* frame : frames) {
                peer_->waiting_.emplace_back(frame);
            }
            return frames.size();
        }

    private:
        end* peer_;
        std::deque<packet::buffer> waiting_;
    };

    end first{&second};
    end second{&first};
};

}  // namespace aceline::nic
