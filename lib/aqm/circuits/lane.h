// A lane is what one worker has queued for one circuit, in one direction, on one port.
#pragma once

#include <memory>

#include "aqm/circuits/turns.h"
#include "aqm/registry.h"

namespace aceline::aqm {

inline constexpr uint8_t dscp_lower_effort = 1;         // RFC 8622
inline constexpr uint8_t dscp_non_queue_building = 45;  // NQB

// A circuit's lanes share it by their numbers of flows, so that it matters little where a flow is steered.
class lane_share {
public:
    void count(const queued_frame& frame, bool lower_effort) {
        constexpr uint32_t shortest_bulk = 512;
        if (!lower_effort && frame.length >= shortest_bulk) {
            seen_ |= uint64_t{1} << (frame.flow_hash * 0x9e3779b1U >> 26);
        }
        least_weight_ = std::max<uint16_t>(least_weight_, lower_effort ? 1 : flow_weight);
    }
    void join(subscribers::circuit_limit& circuit) {
        if (weight_ == 0) [[unlikely]] {
            set_weight(circuit, flow_weight);
        }
    }
    // Ends a period of counting.
    void recount(subscribers::circuit_limit& circuit);
    void leave(subscribers::circuit_limit& circuit) { set_weight(circuit, 0); }

    // Its part of the circuit, and the number of lanes that have one.
    std::pair<float, float> part_of(const subscribers::circuit_limit& circuit) const {
        const uint32_t all = circuit.contention;
        const uint32_t lanes = all & ((1U << lane_bits) - 1);
        return lanes <= 1 || weight_ == 0
                   ? std::pair(1.0F, 1.0F)
                   : std::pair(static_cast<float>(weight_) / static_cast<float>(all >> lane_bits),
                               static_cast<float>(lanes));
    }

private:
    static constexpr uint16_t flow_weight = 8;
    static constexpr unsigned lane_bits =
        10;  // circuit_limit::contention holds the sum of weights above these

    void set_weight(subscribers::circuit_limit& circuit, uint16_t weight);

    uint64_t seen_ = 0;  // a bit for each flow's hash
    uint16_t weight_ = 0;
    uint16_t least_weight_ = 0;
};

// The two queues beside a lane's main one. Few circuits ever need them.
class side_queues {
public:
    pooled_discipline lower_effort;
    pooled_discipline low_latency;

    uint64_t bytes() const { return lower_effort->bytes() + low_latency->bytes(); }
    // Null only if all three are empty.
    queued_frame* dequeue(discipline& main, instant now);

private:
    int32_t low_latency_lead_ = 0;  // bytes that it has sent beyond those of the main queue
    int32_t owed_to_lower_effort_ = 0;
};

struct alignas(64) lane {
    uint64_t bytes() const { return main->bytes() + (side ? side->bytes() : 0); }
    queued_frame* dequeue(instant now) { return side ? side->dequeue(*main, now) : main->dequeue(now); }
    template <class Visit>
    void for_each_queue(Visit visit) const {
        visit(*main);
        if (side) {
            visit(*side->lower_effort);
            visit(*side->low_latency);
        }
    }

    pooled_discipline main;  // null while the lane is not in use
    std::unique_ptr<side_queues> side;
    subscribers::circuit_limit* limit = nullptr;
    uint32_t slot = 0;
    int32_t credit = 0;       // bytes that are booked and not yet sent
    uint16_t frame_size = 0;  // the longest since it was last empty, on the link
    subscribers::direction way = subscribers::down;
    bool scheduled = false;
    bool after_idle = false;
    uint8_t idle_sweeps = 0;
    subscribers::queue_choice choice;
    lane_share share;

    turn_state turn;
    // What has not yet been added to the store.
    uint64_t sent_bytes = 0;
    uint32_t epoch = 0;
    subscribers::delay_bins delays;
};

}  // namespace aceline::aqm
