#include "base/timer_wheel.h"

#include <algorithm>
#include <bit>

namespace aceline {
namespace {

instant start_of(uint64_t tick) {
    return instant{duration{tick << timer_wheel::tick_shift}};
}

}  // namespace

void timer_wheel::arm(timer& entry, instant deadline) {
    entry.deadline_ = deadline;
    if (deadline > never - tick) {
        entry.cancel();
        return;
    }
    const auto due_tick =
        static_cast<uint64_t>(std::max(deadline.time_since_epoch() + tick - 1ns, 0ns).count()) >> tick_shift;
    if (due_tick <= current_tick_) {
        due_.push_back(entry);
        next_check_ = start_of(current_tick_);
        return;
    }
    // The level is that of the highest digit in which the deadline differs from the present.
    const unsigned depth = static_cast<unsigned>(std::bit_width(due_tick ^ current_tick_) - 1) / slot_bits;
    const unsigned slot = (due_tick >> (depth * slot_bits)) % slots;
    levels_[depth].timers[slot].push_back(entry);
    levels_[depth].occupied |= uint64_t{1} << slot;
    next_check_ = std::min(next_check_, start_of(first_tick_of(depth, slot)));
}

uint64_t timer_wheel::first_tick_of(unsigned depth, unsigned slot) const {
    const unsigned shift = depth * slot_bits;
    return (((current_tick_ >> shift) & ~uint64_t{slots - 1}) | slot) << shift;
}

timer* timer_wheel::advance(instant now) {
    while (due_.empty()) {
        auto* lowest = std::ranges::find_if(levels_, [](const level& each) { return each.occupied != 0; });
        if (lowest == levels_.end()) {
            next_check_ = never;
            return nullptr;
        }
        const auto slot = static_cast<unsigned>(std::countr_zero(lowest->occupied));
        const uint64_t slot_tick = first_tick_of(static_cast<unsigned>(lowest - levels_.begin()), slot);
        next_check_ = start_of(slot_tick);
        if (now < next_check_) {
            return nullptr;
        }
        current_tick_ = slot_tick;
        lowest->occupied &= ~(uint64_t{1} << slot);
        while (!lowest->timers[slot].empty()) {
            timer& entry = lowest->timers[slot].pop_front();
            arm(entry, entry.deadline_);
        }
    }
    return &due_.pop_front();
}

}  // namespace aceline
