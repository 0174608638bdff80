// Queues each circuit's frames by themselves, and lets them leave in turns; see turns.h.
#pragma once

#include "aqm/circuits/lane_table.h"
#include "aqm/circuits/turn_wheel.h"
#include "aqm/egress.h"
#include "subscribers/tcp_monitor.h"

namespace aceline::aqm {

// What is known of a frame's circuit before its header is read.
struct circuit_hint {
    const wire::ip_address* uploader = nullptr;  // see own_flow
    uint32_t slot = 0;                           // from look_up(), or 0
};

class circuit_scheduler {
public:
    circuit_scheduler(queue_context& context, circuit_source source, subscribers::node_limit& port);

    const circuit_source& source() const { return source_; }
    // For another directory of the same store. `next` gets the old one.
    void swap_source(circuit_source& next);
    void set_shared(bool shared) { booker_.set_shared(shared); }

    // 0 if the address is no circuit's.
    uint32_t slot_at(const wire::ip_address& address) {
        if (address != last_address_) {
            last_address_ = address;
            last_slot_ = source_.directory->slot_at.find(address);
        }
        return last_slot_;
    }
    const wire::ip_address& address_of(const own_flow& flow) const {
        return flow.uploader != nullptr           ? *flow.uploader
               : source_.way == subscribers::down ? flow.destination
                                                  : flow.source;
    }
    // These two make the lane if need be, and return null if memory has run out.
    lane* lane_for(const own_flow& flow) { return lane_of(slot_at(address_of(flow)), way_of(flow.uploader)); }
    discipline* queue_for(const queued_frame& frame, circuit_hint hint, instant now);
    // Finds the circuits of forwarded frames, and fetches their lanes all together, which is faster than one
    // by one.
    static constexpr size_t most_at_once = 32;
    using found_slots = std::array<uint32_t, most_at_once>;
    found_slots look_up(std::span<rte_mbuf* const> frames) const;
    // The frame has joined the queue that the last call of queue_for() gave for it.
    void added(discipline& queue, const queued_frame& frame, instant now);
    discipline* longest_queue() const { return longest_queue_; }
    // About what the lane can send, given what else there is under its nodes and in its circuit.
    static bit_rate share_of(const lane& which);

    // A frame and the signal of its queue. It is null if nothing is due. Call end_burst() after the last.
    std::pair<queued_frame*, signal> dequeue(instant now);
    void end_burst(instant now);
    instant next_turn() const {
        return due_count_ != 0 ? std::min(lanes_[due_[due_head_]].turn.due, wheel_.position())
                               : wheel_.next_due();
    }
    instant next_upkeep() const {
        return lanes_.empty() ? never : std::min({next_turn(), sweep_at_, follow_at_});
    }

    subscribers::tcp_monitor& monitor() { return monitor_; }
    const subscribers::busiest_addresses& busiest_others() const { return busiest_others_; }
    void publish_usage();
    void drain(frame_list& into) { lanes_.drain(into); }

private:
    subscribers::direction way_of(const wire::ip_address* uploader) const {
        return uploader != nullptr ? subscribers::up : source_.way;
    }
    lane* lane_of(uint32_t slot, subscribers::direction way) {
        chosen_ = lanes_.find(slot, way);
        return chosen_ != 0 ? &lanes_[chosen_] : add_lane(slot, way);
    }
    uint32_t find_slot(const queued_frame& frame, const wire::ip_address* uploader);
    lane* add_lane(uint32_t slot, subscribers::direction way);
    discipline* side_queue_for(lane& of, const queued_frame& frame, instant now);
    bool builds_no_queue(const discipline& low_latency, const queued_frame& frame, instant now);
    bool collect_due(instant now);
    void pass_turn();
    bool may_send(const lane& which) const;
    bool book_turn(lane& which, instant now);
    void count_sent(lane& from, const queued_frame& frame, instant now);
    void sweep(instant now);

    const settings& config_;
    circuit_source source_;
    turn_booker booker_;
    lane_table lanes_;

    wire::ip_address last_address_;
    uint32_t last_slot_;
    uint32_t chosen_ = 0;  // the number of the lane that was last asked for
    discipline* longest_queue_ = nullptr;

    // Lanes whose turn has come. They wait here while their memory is fetched.
    std::array<uint32_t, 32> due_{};
    size_t due_head_ = 0;
    uint32_t due_count_ = 0;

    instant sweep_at_{};
    uint32_t next_to_sweep_ = 1;
    instant follow_at_{};
    instant age_others_at_{};

    subscribers::tcp_monitor monitor_;
    subscribers::busiest_addresses busiest_others_;
    std::array<instant, 1024> nqb_paid_until_{};  // by flow
    turn_wheel wheel_;
};

}  // namespace aceline::aqm
