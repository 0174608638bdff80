// A calendar of when each lane's turn comes. Lanes that are due in the same tick keep their order.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <vector>

#include "base/time.h"

namespace aceline::aqm {

// It links lanes by their numbers in an array of its own, which stays in the cache when the lanes do not.
class turn_wheel {
public:
    static constexpr duration tick{1 << 13};

    void make_room(size_t lanes) { next_.resize(std::max(next_.size(), lanes)); }

    // The start of the first tick that holds a lane. A lane beyond the wheel's span comes up early.
    instant next_due() const { return first_ == no_tick ? never : instant{first_ * tick}; }

    // The tick of the lane that was taken last, or later.
    instant position() const { return instant{cursor_ * tick}; }
    // Nothing may be due before `now`.
    void skip_to(instant now) { cursor_ = std::max(cursor_, now.time_since_epoch() / tick); }

    void add(uint32_t lane, instant due) {
        const int64_t at = std::clamp(due.time_since_epoch() / tick, cursor_, cursor_ + int64_t{span} - 1);
        const size_t place = static_cast<size_t>(at) % span;
        uint64_t& word = occupied_[place / 64];
        const uint64_t bit = uint64_t{1} << place % 64;
        ((word & bit) == 0 ? buckets_[place].head : next_[buckets_[place].tail]) = lane;
        buckets_[place].tail = lane;
        word |= bit;
        first_ = std::min(first_, at);
    }

    // Only if there is one.
    uint32_t pop() {
        cursor_ = first_;
        const size_t place = static_cast<size_t>(first_) % span;
        const uint32_t lane = buckets_[place].head;
        if (lane != buckets_[place].tail) {
            buckets_[place].head = next_[lane];
        } else {
            occupied_[place / 64] &= ~(uint64_t{1} << place % 64);
            find_first();
        }
        return lane;
    }

private:
    static constexpr size_t span = 8192;
    static constexpr int64_t no_tick = INT64_MAX;

    struct bucket {
        uint32_t head = 0;
        uint32_t tail = 0;
    };

    void find_first() {
        for (int64_t at = cursor_; at < cursor_ + int64_t{span}; at += 64 - at % 64) {
            if (const uint64_t rest = occupied_[static_cast<size_t>(at) % span / 64] >> at % 64; rest != 0) {
                first_ = at + std::countr_zero(rest);
                return;
            }
        }
        first_ = no_tick;
    }

    int64_t cursor_ = 0;
    int64_t first_ = no_tick;
    std::vector<uint32_t> next_;
    std::array<uint64_t, span / 64> occupied_{};
    std::array<bucket, span> buckets_{};
};

}  // namespace aceline::aqm
