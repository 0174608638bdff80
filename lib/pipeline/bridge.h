// Passes frames from one inline port to the other, as they were on the wire.
#pragma once

#include "offload/restore.h"
#include "pipeline/bridged_flows.h"
#include "pipeline/control_lane.h"
#include "pipeline/output.h"
#include "pipeline/pool_level.h"

namespace aceline::pipeline {

// One direction of the bridge.
class bridge final : private packet::frame_sink {
public:
    // `rate` is that of the shaper on port `to`.
    bridge(uint16_t to, bit_rate rate, output& out, packet::pool& buffers, const pool_level& level,
           stage_counters& counts);
    virtual ~bridge() = default;

    // Owns the frame, which leaves by the next flush().
    void pass(rte_mbuf* frame, const wire::frame_headers& headers) {
        flow_hash_ = queues() ? output_.flow_hash_of(*frame, headers) : 0;
        if (is_fit(*frame)) [[likely]] {
            add(frame);
        } else {
            repair(packet::buffer(frame), headers);
        }
    }
    // The same for a frame that is not IP. One that keeps a session alive goes ahead of the queue.
    void pass_other(rte_mbuf* frame, const wire::frame_headers& headers);
    // Passes the leading frames that belong to flows given to remember(), and returns how many there were.
    size_t pass_known(frame_span frames);
    // Notes that no rule intercepts the frame's flow. A reload replaces the bridge, and so forgets this.
    void remember(const rte_mbuf& frame) { known_.add(packet::first_bytes(frame)); }
    void flush() {
        if (size_ != 0) {
            forward({frames_.data(), std::exchange(size_, 0)});
        }
    }

private:
    bool queues() const { return output_.port(to_).queues(); }
    // Whether the frame can leave as it is, with no receive offload to undo.
    bool is_fit(const rte_mbuf& frame) const {
        return !offload::was_merged(frame) && !offload::lacks_checksum(frame) && frame.nb_segs == 1 &&
               frame.pkt_len <= largest_untagged_;
    }
    static void forget_offloads(rte_mbuf& frame) {
        frame.ol_flags &= RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;
    }
    void add(rte_mbuf* frame) {
        forget_offloads(*frame);
        frame->hash.usr = flow_hash_;
        frames_[size_++] = frame;
        if (size_ == frames_.size()) {
            flush();
        }
    }
    void send(uint16_t /*port*/, packet::buffer frame) override { add(frame.release()); }
    void repair(packet::buffer frame, const wire::frame_headers& headers);
    void forward(frame_span frames);

    uint16_t to_;
    uint32_t largest_untagged_;
    output& output_;
    packet::pool& buffers_;
    const pool_level& level_;
    stage_counters& counts_;
    uint32_t flow_hash_ = 0;  // of the frame being passed, and of any that are cut from it
    size_t size_ = 0;
    std::array<rte_mbuf*, burst_size> frames_{};
    bridged_flows known_;
    control_lane control_;
};

}  // namespace aceline::pipeline
