#include "aqm/circuits/lane.h"

#include <cmath>

namespace aceline::aqm {

void lane_share::set_weight(subscribers::circuit_limit& circuit, uint16_t weight) {
    const auto packed = [](uint32_t each) { return each == 0 ? 0 : each << lane_bits | 1; };
    if (weight != weight_) {
        circuit.contention.add(packed(weight) - packed(std::exchange(weight_, weight)));
    }
}

// The number of flows follows from the share of hash values that none of them had.
void lane_share::recount(subscribers::circuit_limit& circuit) {
    const double unseen = std::max(64 - std::popcount(std::exchange(seen_, 0)), 1);
    const auto by_flows = static_cast<uint16_t>(std::lround(flow_weight * 63.5 * std::log(64 / unseen)));
    set_weight(circuit, std::max(by_flows, std::exchange(least_weight_, uint16_t{0})));
}

// The low-latency queue goes first, but gets at most half while the main one has frames. Lower effort gets a
// sixty-fourth, so that its connections survive (RFC 8622 section 2).
queued_frame* side_queues::dequeue(discipline& main, instant now) {
    constexpr int32_t lower_effort_ratio = 63;
    const bool others_wait = main.bytes() + low_latency->bytes() != 0;
    if (lower_effort->bytes() != 0 && (owed_to_lower_effort_ > 0 || !others_wait)) {
        if (queued_frame* frame = lower_effort->dequeue(now)) {
            owed_to_lower_effort_ =
                others_wait ? owed_to_lower_effort_ - lower_effort_ratio * frame->length : 0;
            return frame;
        }
    }
    queued_frame* frame = nullptr;
    if (low_latency_lead_ > static_cast<int32_t>(full_frame) || low_latency->bytes() == 0) {
        frame = main.dequeue(now);
        low_latency_lead_ = frame == nullptr ? 0 : std::max(low_latency_lead_ - frame->length, 0);
    }
    if (frame == nullptr) {
        frame = low_latency->dequeue(now);
        low_latency_lead_ += frame == nullptr ? 0 : frame->length;
    }
    if (frame == nullptr) {
        return lower_effort->dequeue(now);
    }
    owed_to_lower_effort_ += lower_effort->bytes() != 0 ? frame->length : 0;
    return frame;
}

}  // namespace aceline::aqm
