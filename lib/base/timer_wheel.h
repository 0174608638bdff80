#pragma once

#include <array>
#include <cstdint>

#include "base/intrusive_list.h"
#include "base/time.h"

namespace aceline {

class timer : public list_hook<timer> {
public:
    bool armed() const { return linked(); }
    void cancel() { unlink(); }
    instant deadline() const { return armed() ? deadline_ : never; }

private:
    friend class timer_wheel;
    instant deadline_ = never;
};

// A hierarchical wheel: arming and cancelling take constant time. A timer fires at most one tick late.
class timer_wheel {
public:
    static constexpr unsigned tick_shift = 18;
    static constexpr duration tick{1 << tick_shift};  // 262 microseconds

    // For a wheel that has never had a timer. It saves moving the first timers down from the top level.
    void start_at(instant now) {
        current_tick_ = static_cast<uint64_t>(now.time_since_epoch().count()) >> tick_shift;
    }
    void arm(timer& entry, instant deadline);
    // The next timer that is due, now disarmed, or null.
    timer* pop_expired(instant now) { return now < next_check_ ? nullptr : advance(now); }
    // No timer fires before this.
    instant next_deadline() const { return next_check_; }

private:
    static constexpr unsigned slot_bits = 6;
    static constexpr unsigned slots = 1U << slot_bits;
    static constexpr unsigned levels = 8;  // with tick_shift, covers all 63 bits of an instant

    struct level {
        uint64_t occupied = 0;  // may still name a slot whose timers were cancelled
        std::array<intrusive_list<timer>, slots> timers;
    };

    timer* advance(instant now);
    uint64_t first_tick_of(unsigned depth, unsigned slot) const;

    uint64_t current_tick_ = 0;
    instant next_check_ = never;
    intrusive_list<timer> due_;
    std::array<level, levels> levels_;
};

}  // namespace aceline
