// Counts split flows by the server's port, so that a packet is tested against all of them in constant time.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "base/time.h"

namespace aceline::service {

// Ports share entries, so has() may be true for a port with no flow. Any thread may call it.
class port_table {
public:
    void add(uint16_t port) { ++entries_[port % size].flows; }

    void remove(uint16_t port, instant now) {
        linger(port, now);
        --entries_[port % size].flows;
    }

    // Keeps the port for as long as a TIME-WAIT lasts, although no flow has it.
    void linger(uint16_t port, instant now) {
        entries_[port % size].time_wait_ends.store(second_of(now + time_wait), std::memory_order_relaxed);
    }

    // True until the TIME-WAIT of the port's last flow has ended.
    bool has(uint16_t port, instant now) const {
        const entry& found = entries_[port % size];
        return found.flows != 0 || found.time_wait_ends.load(std::memory_order_relaxed) > second_of(now);
    }

    // Nothing else may change this table meanwhile.
    void move_to(port_table& other, instant now) {
        for (uint16_t port = 0; port < size; ++port) {
            if (has(port, now)) {
                other.entries_[port].time_wait_ends = second_of(now + time_wait);
                other.entries_[port].flows += entries_[port].flows.exchange(0);
                entries_[port].time_wait_ends = 0;
            }
        }
    }

private:
    static constexpr uint16_t size = 4096;
    static constexpr duration time_wait = 61s;

    struct entry {
        std::atomic<uint32_t> flows = 0;
        std::atomic<uint32_t> time_wait_ends = 0;
    };

    static uint32_t second_of(instant when) { return static_cast<uint32_t>(when.time_since_epoch() / 1s); }

    std::array<entry, size> entries_;
};

}  // namespace aceline::service
