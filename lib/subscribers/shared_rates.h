// The rates of circuits and nodes as all workers share them. The control thread changes them in place.
#pragma once

#include <algorithm>
#include <atomic>
#include <utility>

#include "subscribers/model.h"

namespace aceline::subscribers {

// A value that threads share, and on whose order among other values nothing depends.
template <class Value>
class relaxed {
public:
    operator Value() const { return value_.load(std::memory_order_relaxed); }
    relaxed& operator=(Value value) {
        value_.store(value, std::memory_order_relaxed);
        return *this;
    }
    void add(Value amount) { value_.fetch_add(amount, std::memory_order_relaxed); }
    Value exchange(Value value) { return value_.exchange(value, std::memory_order_relaxed); }
    bool replace(Value& expected, Value value) {
        return value_.compare_exchange_weak(expected, value, std::memory_order_relaxed);
    }

private:
    std::atomic<Value> value_{};
};

// The time up to which a link is booked. Bookings are served in the order in which they are made.
class booking_clock {
public:
    // Returns when the booking begins. Without `shared`, the caller is the only worker.
    instant book(instant earliest, duration cost, bool shared) {
        instant seen = free_at_;
        if (!shared) {
            free_at_ = std::max(seen, earliest) + cost;
        } else {
            while (!free_at_.replace(seen, std::max(seen, earliest) + cost)) {
            }
        }
        return std::max(seen, earliest);
    }
    instant free_at() const { return free_at_; }

private:
    relaxed<instant> free_at_;
};

// It wraps after 71 minutes.
constexpr uint32_t microseconds_of(instant when) {
    return static_cast<uint32_t>(when.time_since_epoch() / 1us);
}

// The data path counts in bytes and nanoseconds. 0 is "not limited" in both forms.
constexpr float bytes_per_ns(bit_rate rate) {
    return static_cast<float>(static_cast<double>(rate.bits_per_second) / 8e9);
}
constexpr float ns_per_byte(bit_rate rate) {
    return rate ? static_cast<float>(8e9 / static_cast<double>(rate.bits_per_second)) : 0;
}
constexpr bit_rate rate_of(float nanoseconds_per_byte) {
    return {nanoseconds_per_byte > 0 ? static_cast<uint64_t>(8e9 / nanoseconds_per_byte) : 0};
}

// One direction of a circuit.
struct alignas(32) circuit_limit {
    booking_clock clock;
    relaxed<float> ns_per_byte;
    relaxed<float> guaranteed;      // bytes a nanosecond
    std::atomic<uint32_t> parent;   // a node's slot, or 0
    relaxed<uint32_t> contention;   // see aqm::lane_share
    relaxed<uint32_t> share_clock;  // see aqm/circuits/turns.cc
    relaxed<queue_choice> queue;
    relaxed<uint16_t> profile;
};
static_assert(sizeof(circuit_limit) == 32);

// One direction of a node, or a port.
struct alignas(64) node_limit {
    booking_clock clock;
    relaxed<instant> busy_since;  // the end of the last gap between two bookings
    relaxed<float> ns_per_byte;
    std::atomic<uint32_t> parent;

    // For a node that follows its link.
    relaxed<bool> follows;
    relaxed<uint64_t> booked_bytes;
    relaxed<bit_rate> least;
    relaxed<bit_rate> greatest;
};

}  // namespace aceline::subscribers
