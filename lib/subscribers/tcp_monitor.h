// Measures the round trip and the loss between one port and its subscribers, by watching TCP as it leaves the
// queue and as it arrives. Bridged and split flows look alike there, and our own queue is not part of either
// figure.
#pragma once

#include "base/seq32.h"
#include "subscribers/store.h"
#include "wire/tcp.h"

namespace aceline::subscribers {

class tcp_monitor {
public:
    tcp_monitor(store& circuits, uint64_t seed) : circuits_(circuits), seed_(seed) {}

    // At high rates only some of the flows are watched, and others every few seconds. Ask for each frame.
    bool wants(uint32_t flow_hash) {
        ++departures_;
        return ((flow_hash * 0x9e3779b1U >> 16 ^ rotation_) & skip_mask_) == 0;
    }
    // Each `packet` begins with a whole IP header.
    void on_departure(wire::bytes packet, uint32_t slot, instant now);
    bool watches_any() const { return !flows_.empty(); }
    void on_arrival(wire::bytes packet, instant now);
    // To be called a few times a second.
    void adapt(instant now);

private:
    // One direction's sequence numbers.
    class stream {
    public:
        enum class news : uint8_t { fresh, fills_hole, repeats };

        news add(seq32 seq, uint32_t length);
        seq32 highest() const { return highest_; }

    private:
        seq32 highest_;
        uint32_t missing_ : 31 = 0;  // bytes below it that have not come by
        bool begun_ : 1 = false;
    };

    // A probe is a segment that has left, and whose answer is awaited.
    enum class probe : uint8_t { none, data, ambiguous_data, timestamp };

    struct flow {
        uint32_t tag = 0;
        uint32_t slot = 0;  // 0 while the place is free
        instant probed_at{};
        uint32_t epoch = 0;    // of its last departure
        uint32_t awaited = 0;  // the end of the probe, or its timestamp
        stream down;
        stream up;
        uint32_t last_rtt_us = 0;
        uint32_t arrived_at = 0;  // of its last segment, in microseconds
        probe probing = probe::none;
        uint8_t up_run = 0;    // large segments that have arrived in a row
        uint8_t segments = 0;  // not yet in the store
    };

    std::pair<flow*, uint32_t> place_of(wire::bytes packet, wire::bytes tcp);
    void count_segment(flow& of, bool lost, instant now);
    void match_probe(flow& of, wire::bytes tcp, instant now);

    store& circuits_;
    uint64_t seed_;
    uint32_t skip_mask_ = 0;
    uint32_t rotation_ = 0;
    uint64_t departures_ = 0;
    instant adapted_at_{};
    std::vector<flow> flows_;
};

}  // namespace aceline::subscribers
