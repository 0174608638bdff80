// The way out of one port: segmenter, shaper and AQM, and the frames that wait for the NIC.
#pragma once

#include "aqm/egress.h"
#include "offload/segmenter.h"
#include "pipeline/burst.h"
#include "pipeline/counters.h"
#include "pipeline/worker.h"

namespace aceline::pipeline {

class port_output {
public:
    // Frames that may wait for a full NIC. Half of the room is closed to bridged ones, and our own senders
    // wait long before it is used up.
    static constexpr size_t backlog_size = 2048;

    port_output(uint16_t index, uint16_t mtu, const port_attachment& port, const aqm::prepared_egress& queue,
                std::shared_ptr<aqm::shared_budget> budget, uint64_t seed, packet::pool& buffers,
                stage_counters& counts, std::pmr::memory_resource& memory);
    port_output(const port_output&) = delete;
    port_output& operator=(const port_output&) = delete;
    ~port_output();

    void reconfigure(aqm::prepared_egress& change, instant now);
    void set_tap(frame_tap* tap) { tap_ = tap; }
    // For a shutdown, which paces its resets itself, and can afford to lose none to the AQM.
    void send_resets_past_queue() { resets_skip_queue_ = true; }
    // Frames that the NIC has yet to take.
    size_t waiting() const { return tail_ - head_; }

    uint16_t mtu() const { return mtu_; }
    const offload::capabilities& offloads() const { return port_.offloads; }
    offload::segmenter& segmenter() { return segmenter_; }
    counters<port_counter>& counts() { return counts_; }
    aqm::delay_histogram& relay_delay() { return relay_delay_; }
    aqm::egress& egress() { return egress_; }
    // Whether frames must go through enqueue(), which needs their flow, instead of pass().
    bool queues() const { return queues_; }

    // These implement tcp::output for a route whose next hop is known.
    uint32_t room_for(const aqm::own_flow& flow);
    bool has_room_for_sparse(const aqm::own_flow& flow, bool is_short);
    bool is_full();
    cc::shaping shaping_of(const aqm::own_flow& flow);
    void send(const packet::path& route, const tcp::outgoing& segments, const wire::ip_address* uploader,
              instant now);
    // Both own the frames. `limit` is the backlog beyond which they are dropped.
    void pass(frame_span frames, size_t limit, instant now);
    void enqueue(packet::buffer frame, uint32_t flow_hash, instant now);

    // Returns how many frames the NIC has taken since the last call.
    size_t flush(instant now);
    instant next_deadline(instant now) const;
    instant next_upkeep() const { return nic_full_ ? never : egress_.next_upkeep(); }
    port_report report() const;

private:
    // A driver prepares every frame that it is offered, even one that it refuses. So after a refusal the
    // bursts start small and double.
    static constexpr size_t smallest_offer = 16;
    static constexpr size_t largest_offer = 2 * burst_size;

    rte_mbuf** make_room(size_t frames);
    void added(size_t frames, instant now);
    void transmit(instant now);
    void drain_queue(instant now);

    uint16_t index_;
    uint16_t mtu_;
    port_attachment port_;
    stage_counters& stage_counts_;
    offload::segmenter segmenter_;
    aqm::egress egress_;
    frame_tap* tap_ = nullptr;
    counters<port_counter> counts_;

    bool queues_;
    bool resets_skip_queue_ = false;
    bool nic_full_ = false;       // the NIC refused a frame; nothing more is offered until the next flush
    bool sender_waits_ = false;   // a connection was told in this poll that there is no room
    bool sender_may_go_ = false;  // room has been made since, so the worker must poll again at once
    size_t taken_ = 0;            // frames that the NIC took since the last flush
    size_t own_segments_ = 0;     // our data segments added since the backlog last held none of them
    size_t frames_until_own_sent_ = 0;  // frames that the NIC must take before it holds none again
    size_t offer_size_ = largest_offer;
    size_t head_ = 0;
    size_t offered_ = 0;  // frames before this have been shown to the tap
    size_t tail_ = 0;
    std::array<rte_mbuf*, backlog_size> backlog_{};
    aqm::delay_histogram relay_delay_;
};

}  // namespace aceline::pipeline
