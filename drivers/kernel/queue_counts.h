#pragma once

#include <atomic>
#include <cstdint>

namespace aceline::drivers {

// One worker adds, and any thread may read.
class shared_count {
public:
    void add(uint64_t amount = 1) { value_.store(read() + amount, std::memory_order_relaxed); }
    uint64_t read() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<uint64_t> value_ = 0;
};

struct queue_counts {
    shared_count rx_packets, rx_bytes, rx_no_buffer, rx_overflowed, rx_unusable;
    shared_count tx_packets, tx_bytes, tx_failed, tx_too_long, tx_link_down;
};

}  // namespace aceline::drivers
