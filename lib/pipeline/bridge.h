// Passes frames from one inline port to the other, as they were on the wire.
#pragma once

#include "offload/restore.h"
#include "pipeline/bridged_flows.h"
#include "pipeline/output.h"
#include "pipeline/pool_level.h"

namespace aceline::pipeline {

// One direction of the bridge.
class bridge final : private packet::frame_sink {
public:
    bridge(uint16_t to, output& out, packet::pool& buffers, const pool_level& level, stage_counters& counts);
    virtual ~bridge() = default;

    // Owns the frame, which leaves by the next flush().
    void pass(rte_mbuf* frame) {
        if (is_fit(*frame)) [[likely]] {
            add(frame);
        } else {
            repair(packet::buffer(frame));
        }
    }
    // Passes the frames of flows given to remember(), up to the first other one, and returns how many.
    size_t pass_known(frame_span frames);
    // The frame's flow can never be split. A bridge lasts only as long as the rules that said so.
    void remember(const rte_mbuf& frame) { known_.add(packet::first_bytes(frame)); }
    void flush() {
        if (size_ != 0) {
            forward({frames_.data(), std::exchange(size_, 0)});
        }
    }

private:
    bool is_fit(const rte_mbuf& frame) const {
        return !offload::was_merged(frame) && !offload::lacks_checksum(frame) && frame.nb_segs == 1 &&
               frame.pkt_len <= largest_untagged_;
    }
    static void forget_offloads(rte_mbuf& frame) {
        frame.ol_flags &= RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;
    }
    void add(rte_mbuf* frame) {
        forget_offloads(*frame);
        frames_[size_++] = frame;
        if (size_ == frames_.size()) {
            flush();
        }
    }
    void send(uint16_t /*port*/, packet::buffer frame) override { add(frame.release()); }
    void repair(packet::buffer frame);
    void forward(frame_span frames);

    uint16_t to_;
    uint32_t largest_untagged_;
    output& output_;
    packet::pool& buffers_;
    const pool_level& level_;
    stage_counters& counts_;
    size_t size_ = 0;
    std::array<rte_mbuf*, burst_size> frames_{};
    bridged_flows known_;
};

}  // namespace aceline::pipeline
